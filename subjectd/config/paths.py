"""Where each file of an installation lives."""

from dataclasses import dataclass
from pathlib import Path

MANIFEST_SUFFIX = ".json"
LOG_SUFFIX = ".audit.jsonl"


@dataclass(frozen=True)
class Paths:
    socket: Path
    data_dir: Path
    state_dir: Path
    keyring_dir: Path
    key_dir: Path
    dataset_dirs: tuple[Path, ...] = ()

    @property
    def catalog(self) -> Path:
        return self.data_dir / "_catalog"

    @property
    def subjects(self) -> Path:
        return self.catalog / "subjects"

    @property
    def ledger(self) -> Path:
        return self.catalog / "ledger"

    @property
    def kept(self) -> Path:
        """Damaged files and unrecognised bytes, kept as evidence."""
        return self.catalog / "kept"

    @property
    def datasets(self) -> Path:
        return self.data_dir / "datasets"

    @property
    def state_db(self) -> Path:
        return self.state_dir / "state.db"

    @property
    def heads_db(self) -> Path:
        return self.state_dir / "heads.db"

    @property
    def parked(self) -> Path:
        return self.state_dir / "parked"

    @property
    def keyring_db(self) -> Path:
        return self.keyring_dir / "keyring.db"

    @property
    def erasure_list(self) -> Path:
        return self.keyring_dir / "erasures.jsonl"

    def manifest(self, subject: str) -> Path:
        return self.subjects / (subject + MANIFEST_SUFFIX)

    def log(self, subject: str) -> Path:
        return self.subjects / (subject + LOG_SUFFIX)

    def parked_log(self, subject: str) -> Path:
        return self.parked / (subject + LOG_SUFFIX)
