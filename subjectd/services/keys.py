"""Taking up rotated keys while the daemon runs."""

from subjectd.formats.canon import Json
from subjectd.protocol.operations import KeyReload
from subjectd.services.app import Call, operation
from subjectd.services.compaction import DATASET_FILES
from subjectd.services.holds import DESTRUCTION
from subjectd.store import keys, pinning
from subjectd.store.records import Records

# Held by a job that gives the keys to a worker. Rows under a newer key would look like damage to it.
KEYS_IN_USE = "keys in use"


@operation(KeyReload, ["admin"], writes=False)
async def reload(call: Call, request: KeyReload) -> Json:
    app, store = call.app, call.store
    async with app.locks.hold(KEYS_IN_USE, DATASET_FILES, DESTRUCTION):
        app.writer.commit_now()
        pinning.pin_keys(store, keys.load(store.paths.key_dir))
        await app.writer.commit()
    return in_use(store.records)


def in_use(records: Records) -> Json:
    """The fingerprint of each pinned key, and when each earlier one was retired."""
    retired_at = {name: rotation.retired_at for name, rotation in records.all(pinning.ROTATIONS).items()}
    return {"pins": dict(records.all(keys.PINS)), "retired_at": retired_at}
