"""One client's connection: frames in, in order, and replies out once what they rest on is durable."""

import asyncio
import time
from typing import TYPE_CHECKING, Any, cast

from subjectd.daemon import dispatch
from subjectd.protocol import frames
from subjectd.protocol.admin import Health, Hello, Status
from subjectd.protocol.base import Request
from subjectd.protocol.errors import Invalid, SubjectdError, TooLarge, Unauthenticated, Unavailable
from subjectd.services import housekeeping, tokens
from subjectd.services.app import Call, Operation

if TYPE_CHECKING:
    from subjectd.daemon.server import Server

# One turn of the loop gives a connection this much, so that a long pipeline cannot starve the others.
_FRAMES_A_TURN = 128
_BYTES_A_TURN = 256 * 1024


class Connection(asyncio.Protocol):
    def __init__(self, server: "Server") -> None:
        self._server, self._app = server, server.app
        self._frames = frames.FrameDecoder(frames.MAX_HELLO_FRAME)
        self._token: str | None = None
        # Each reply with its request's id, and the operation and start time if it must fail with the commit.
        self._replies: list[tuple[bytes, frames.RequestId, str | None, float]] = []
        self._reading, self._closing = True, False
        self._opened = time.monotonic()
        self._partial_since: float | None = None
        self._blocked_since: float | None = None
        self.busy = False  # A request is waiting, and those behind it must not overtake it.
        self.buffered = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._server.opened(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._closing = True
        self._frames = frames.FrameDecoder()
        self._account()
        self._server.closed(self)

    def data_received(self, data: bytes) -> None:
        self._frames.feed(data)
        self._process()

    def eof_received(self) -> bool:
        # Reading is paused while whole frames wait, so all that is left is to send the replies.
        self.finish()
        return True

    def pause_writing(self) -> None:
        self._blocked_since = time.monotonic()
        self._server.blocked(self)

    def resume_writing(self) -> None:
        self._blocked_since = None
        self._server.unblocked(self)
        self._server.loop.call_soon(self._process)

    @property
    def unread(self) -> int:
        return self._transport.get_write_buffer_size()

    def finish(self) -> None:
        """Take no further request, and close once the replies are out."""
        self._closing = True
        if not self.busy and not self._replies:
            self._transport.close()

    def abort(self) -> None:
        self._transport.abort()

    def check_deadlines(self, now: float) -> None:
        limits = self._app.settings.server
        if self._blocked_since is not None and now - self._blocked_since > limits.frame_seconds:
            self.abort()
        elif self._closing:
            return
        elif self._token is None and now - self._opened > limits.hello_seconds:
            self._hang_up(Unauthenticated(f"no `hello` came within {limits.hello_seconds:g} seconds"))
        elif self._partial_since is not None and now - self._partial_since > limits.frame_seconds:
            self._hang_up(Invalid(f"a frame was not completed within {limits.frame_seconds:g} seconds"))

    def _process(self) -> None:
        handled, size, starved = 0, 0, False
        while not (self.busy or self._closing or self._blocked_since):
            if handled == _FRAMES_A_TURN or size > _BYTES_A_TURN or self._server.dropping:
                self._server.loop.call_soon(self._process)
                break
            try:
                payload = self._frames.next()
            except TooLarge as error:
                self._hang_up(error)
                break
            if payload is None:
                starved = True
                break
            self._handle(payload)
            handled, size = handled + 1, size + len(payload) + (len(self._replies[-1][0]) if self._replies else 0)
        if starved and self._frames:
            self._partial_since = time.monotonic() if handled or self._partial_since is None else self._partial_since
        else:
            self._partial_since = None
        if self._frames or self.buffered:
            self._account()
        if self._reading != starved and not self._transport.is_closing():
            self._reading = starved
            (self._transport.resume_reading if starved else self._transport.pause_reading)()
        if handled and self._replies:
            self._app.writer.after_commit(self._send)
            if size > _BYTES_A_TURN:  # Or every connection could add as much to the same commit.
                self._app.writer.commit_now()

    def _account(self) -> None:
        """All connections together may hold only so much of frames that are still arriving."""
        size = len(self._frames)
        self._server.buffered += size - self.buffered
        self.buffered = size
        if size > _BYTES_A_TURN and self._partial_since and self._server.buffered > self._server.BUFFER_LIMIT:
            self._frames = frames.FrameDecoder()
            self._account()
            self._hang_up(Unavailable("too many large frames are arriving at once; try again"))

    def _handle(self, payload: bytes) -> None:
        app, started = self._app, time.monotonic()
        try:
            request = dispatch.decode(payload)
        except dispatch.Malformed as malformed:
            return self._refuse_malformed(malformed)
        operation = dispatch.OPERATIONS.get(type(request))
        try:
            if operation is None:
                return self._reply(request.id, self._open_request(request), None, started)
            call = Call(app, dispatch.authorise(app, self._token, operation), request)
            if call.token.tier == "service":
                app.last_service_call = started
            if operation.is_async or (operation.writes and not app.writer.has_room):
                size = len(payload) if len(payload) > _BYTES_A_TURN else 0
                if self._server.waiting + size > self._server.BUFFER_LIMIT:
                    raise Unavailable("too many large requests are waiting at once; try again")
                self.busy = True
                self._server.waiting += size
                self._server.tasks.start_soon(self._handle_waiting, call, operation, started, size)
                return None
            result = dispatch.run(call, operation)
            self._reply(request.id, result, None if type(request) is Status else operation.name, started)
        except Exception as error:
            self._refuse(request.id, dispatch.as_refusal(app, error))

    async def _handle_waiting(self, call: Call, operation: Operation, started: float, size: int) -> None:
        request_id = call.request.id
        try:
            if operation.writes:
                await self._app.writer.room()
            dispatch.authorise(self._app, self._token, operation)
            self._reply(request_id, await dispatch.run_waiting(call, operation), operation.name, started)
        except Exception as error:
            self._refuse(request_id, dispatch.as_refusal(self._app, error))
        self.busy = False
        self._server.waiting -= size
        self._app.writer.after_commit(self._send)
        self._process()

    def _open_request(self, request: Request) -> Any:
        """The two requests that need no token."""
        if isinstance(request, Health):
            return {"status": housekeeping.health(self._app)}
        assert isinstance(request, Hello)
        self._token = None
        if request.protocol != frames.PROTOCOL:
            raise Invalid(f"this daemon speaks protocol {frames.PROTOCOL}")
        if request.token is None:
            return {"protocol": frames.PROTOCOL, "tier": None}
        sha256 = tokens.digest(request.token.strip())
        tier = tokens.authenticate(self._app.store, sha256).tier
        self._token, self._frames.limit = sha256, frames.MAX_FRAME
        return {"protocol": frames.PROTOCOL, "tier": tier}

    def _refuse_malformed(self, malformed: dispatch.Malformed) -> None:
        error = malformed.error
        try:
            if malformed.operation:
                dispatch.authorise(self._app, self._token, malformed.operation)
        except Exception as refusal:
            error = dispatch.as_refusal(self._app, refusal)
        self._refuse(malformed.request_id, error)

    def _reply(self, request_id: frames.RequestId, result: Any, operation: str | None, started: float) -> None:
        self._replies.append((frames.result_frames(request_id, result), request_id, operation, started))

    def _refuse(self, request_id: frames.RequestId, error: SubjectdError) -> None:
        self._app.counts["refusals", error.code] += 1
        # A refusal may rest on staged state too, as a conflict with a subject whose creation then fails.
        self._replies.append((frames.error_frame(request_id, error), request_id, "" if self._token else None, 0.0))

    def _hang_up(self, error: SubjectdError) -> None:
        self._refuse(None, error)
        self._closing = True
        self._app.writer.after_commit(self._send)

    def _send(self, failure: Unavailable | None) -> None:
        replies, self._replies = self._replies, []
        now, out = time.monotonic(), []
        for data, request_id, operation, started in replies:
            if failure and operation is not None:
                self._app.counts["refusals", failure.code] += 1
                data = frames.error_frame(request_id, failure)
            elif operation:
                self._app.latencies.observe(operation, now - started)
            out.append(data)
        if out and not self._transport.is_closing():
            self._transport.write(b"".join(out))
        if self._closing:
            self.finish()
