"""Frames: a 4-byte big-endian length and one JSON object."""

from typing import Any

import msgspec

from subjectd.protocol.errors import Invalid, SubjectdError, TooLarge, from_code

PROTOCOL = 1
MAX_FRAME = 8 * 1024 * 1024
MAX_HELLO_FRAME = 4096
MAX_DEPTH = 32
# A character takes at most four bytes, so a chunk always fits a frame.
_CHUNK_CHARACTERS = 1024 * 1024

RequestId = int | str | None

_encode = msgspec.json.Encoder().encode


def frame(payload: bytes) -> bytes:
    return len(payload).to_bytes(4) + payload


class FrameDecoder:
    """Cuts a byte stream into payloads."""

    def __init__(self, limit: int = MAX_FRAME) -> None:
        self.limit = limit
        self._buffer = bytearray()

    def __len__(self) -> int:
        return len(self._buffer)

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def next(self) -> bytes | None:
        """The next whole payload, if there is one. A frame past the limit is refused on its length alone."""
        buffer = self._buffer
        if len(buffer) < 4:
            return None
        length = int.from_bytes(buffer[:4])
        if length > self.limit:
            raise TooLarge(f"a frame of {length} bytes is past the limit of {self.limit}")
        if len(buffer) < length + 4:
            return None
        payload = bytes(buffer[4 : length + 4])
        del buffer[: length + 4]
        return payload


def check_depth(payload: bytes) -> None:
    if payload.count(b"{") + payload.count(b"[") <= MAX_DEPTH:
        return
    try:
        level = [msgspec.json.decode(payload)]
    except RecursionError:
        raise TooLarge(f"the request is nested more than {MAX_DEPTH} levels deep") from None
    except ValueError:
        raise Invalid("the frame is not valid JSON") from None
    for _ in range(MAX_DEPTH):
        inner = (value.values() if type(value) is dict else value for value in level if type(value) in (dict, list))
        level = [item for items in inner for item in items if type(item) in (dict, list)]
    if level:
        raise TooLarge(f"the request is nested more than {MAX_DEPTH} levels deep")


def result_frames(request_id: RequestId, result: object) -> bytes:
    """One frame, or for a large result several, whose `chunk` texts join to the result's JSON."""
    payload = _encode({"id": request_id, "ok": True, "result": result})
    if len(payload) <= MAX_FRAME:
        return frame(payload)
    text = _encode(result).decode()
    frames = []
    for start in range(0, len(text), _CHUNK_CHARACTERS):
        end = start + _CHUNK_CHARACTERS
        frames.append(frame(_encode({"id": request_id, "ok": True, "chunk": text[start:end], "more": end < len(text)})))
    return b"".join(frames)


def error_frame(request_id: RequestId, error: SubjectdError) -> bytes:
    return frame(_encode({"id": request_id, "ok": False, "error": {"code": error.code, "message": str(error)[:2000]}}))


class _Failure(msgspec.Struct):
    code: str
    message: str


class Reply(msgspec.Struct):
    id: RequestId
    ok: bool
    result: Any = None
    error: _Failure | None = None
    chunk: str | None = None
    more: bool = False

    def unwrap(self) -> Any:
        if self.error is not None:
            raise from_code(self.error.code, self.error.message)
        return self.result


class ReplyDecoder:
    """Cuts a byte stream into replies, joining those that come in chunks."""

    _decode = msgspec.json.Decoder(Reply).decode

    def __init__(self) -> None:
        self._frames = FrameDecoder()
        self._chunks: list[str] = []
        self.feed = self._frames.feed

    def next(self) -> Reply | None:
        while (payload := self._frames.next()) is not None:
            reply = self._decode(payload)
            if reply.chunk is None:
                return reply
            self._chunks.append(reply.chunk)
            if not reply.more:
                reply.result, self._chunks = msgspec.json.decode("".join(self._chunks)), []
                return reply
        return None
