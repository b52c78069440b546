"""From a frame's payload to a checked call of its handler."""

import importlib
import pkgutil
import re
import sqlite3
from typing import Any, Union

import msgspec
import structlog

from subjectd import services
from subjectd.protocol import frames
from subjectd.protocol.admin import Health, Hello
from subjectd.protocol.base import Request, Write, in_plain_words
from subjectd.protocol.errors import Forbidden, Internal, Invalid, SubjectdError, Unavailable
from subjectd.services import legal_gate, once, tokens
from subjectd.services.app import REGISTRY, App, Call, Operation, Token
from subjectd.store import db
from subjectd.store.child import describe

log = structlog.get_logger()

for _module in pkgutil.iter_modules(services.__path__):
    importlib.import_module(f"{services.__name__}.{_module.name}")

OPERATIONS = REGISTRY.operations
_BY_NAME = {operation.name: operation for operation in OPERATIONS.values()}
_decode = msgspec.json.Decoder(Union[(Hello, Health, *OPERATIONS)]).decode


class _Envelope(msgspec.Struct):
    id: Any = None
    op: Any = None


class Malformed(Exception):
    """A request that cannot be decoded, with what could still be read of it."""

    def __init__(self, payload: bytes, error: Exception) -> None:
        try:
            envelope = msgspec.json.decode(payload, type=_Envelope)
        except (ValueError, RecursionError):
            envelope = _Envelope()
        is_id = type(envelope.id) is int or (isinstance(envelope.id, str) and len(envelope.id) <= 128)
        self.request_id: frames.RequestId = envelope.id if is_id else None
        self.operation = _BY_NAME.get(envelope.op) if isinstance(envelope.op, str) else None
        self.error = error if isinstance(error, SubjectdError) else Invalid(_explain(error, envelope))


def _explain(error: Exception, envelope: _Envelope) -> str:
    """Say what is wrong and where, without quoting a value, which could be personal data."""
    if not isinstance(error, msgspec.ValidationError):
        return "the frame is not valid JSON in UTF-8"
    message = str(error)
    if message.endswith("`$.op`") and message.startswith("Invalid value"):
        return (
            f"there is no operation {envelope.op}"
            if isinstance(envelope.op, str) and re.fullmatch(r"[a-z._]{1,64}", envelope.op)
            else "no such operation"
        )
    message = re.sub(r"(?s)^Invalid enum value .*( - at `[^`]*`)$", r"Not one of the allowed values\1", message)
    return in_plain_words(message)


def decode(payload: bytes) -> Request:
    try:
        frames.check_depth(payload)
        request: Request = _decode(payload)
    except (SubjectdError, ValueError) as error:
        raise Malformed(payload, error) from None
    return request


def authorise(app: App, token_sha256: str | None, operation: Operation) -> Token:
    token = tokens.authenticate(app.store, token_sha256)
    if token.tier not in operation.tiers:
        raise Forbidden(f"{operation.name} needs a token of the {' or '.join(sorted(operation.tiers))} tier")
    return token


def run(call: Call, operation: Operation) -> Any:
    """Run a handler that does not wait, and stage its change."""
    if earlier := _earlier(call):
        return earlier
    if _is_legal_action(call, operation):
        legal_gate.admit(call, operation.name)
        call.app.seal_wanted = True
    return call.finish(operation.handler(call, call.request))


async def run_waiting(call: Call, operation: Operation) -> Any:
    if not operation.is_async:
        return run(call, operation)
    if earlier := _earlier(call):
        return earlier
    if is_legal := _is_legal_action(call, operation):
        legal_gate.admit(call, operation.name)
        await call.commit()
    try:
        result = await operation.handler(call, call.request)
    finally:
        call.app.seal_wanted |= is_legal
    if is_legal and not isinstance(call.request, Write):
        tokens.confirm(call)
    # Another connection may have brought the same event while this one waited.
    return _earlier(call) or call.finish(result)


def _is_legal_action(call: Call, operation: Operation) -> bool:
    return call.token.tier == "legal" and operation.name not in legal_gate.ROUTINE


def _earlier(call: Call) -> msgspec.Raw | None:
    return (
        None
        if getattr(call.request, "event_id", None) is None
        else once.recall(call.store, call.token.name, call.request)
    )


def as_refusal(app: App, error: Exception) -> SubjectdError:
    """What the client is told. An unexpected error is logged by type and place only."""
    if isinstance(error, SubjectdError):
        if type(error) is Internal:
            log.error("internal error", where=str(error))
        return error
    if isinstance(error, sqlite3.Error):
        app.store.fail(error)
        hint = "; stop the daemon and run `subjectd rebuild`" if db.is_corruption(error) else ""
        return Unavailable(f"the store cannot be used: {error}{hint}")
    if isinstance(error, OSError):
        return Unavailable(f"the store cannot be used: {error.strerror}")
    log.error("internal error", where=describe(error))
    return Internal(f"the daemon hit a fault of its own ({describe(error)}); nothing was stored by halves")
