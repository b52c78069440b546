import json
import uuid

import pytest

from subjectd.protocol import frames
from subjectd.protocol.errors import TooLarge
from subjectd.protocol.ids import uuid7

PAYLOADS = [b"{}", b"", b'{"a":"' + b"x" * 300 + b'"}']


@pytest.mark.parametrize("step", [1, 3, 1000])
def test_frames_come_out_the_same_however_they_are_fed(step):
    stream, decoder, found = b"".join(map(frames.frame, PAYLOADS)) + b"\0\0", frames.FrameDecoder(), []
    for start in range(0, len(stream), step):
        decoder.feed(stream[start : start + step])
        found += iter(decoder.next, None)
    assert (found, len(decoder)) == (PAYLOADS, 2)


def test_a_frame_past_the_limit_is_refused_before_it_arrives():
    decoder = frames.FrameDecoder()
    decoder.feed((frames.MAX_FRAME + 1).to_bytes(4))
    with pytest.raises(TooLarge):
        decoder.next()


def test_depth_counts_levels_and_not_brackets():
    frames.check_depth(b"[" * 32 + b'"[[[{{{"' + b"]" * 32)
    frames.check_depth(json.dumps([[1]] * 100).encode())
    for depth in (33, 100_000):
        with pytest.raises(TooLarge):
            frames.check_depth(b"[" * depth + b"]" * depth)


def test_a_large_result_travels_in_several_frames():
    result, decoder = {"text": '𝄞"\\' * 2_000_000}, frames.ReplyDecoder()
    decoder.feed(frames.result_frames(7, result))
    reply = decoder.next()
    assert (reply.id, reply.unwrap(), decoder.next()) == (7, result, None)


def test_made_ids_are_version_7():
    made = uuid.UUID(uuid7())
    assert (made.version, made.variant) == (7, uuid.RFC_4122)
