"""Requests about seals, anchors and notices."""

from typing import Annotated, Literal

from msgspec import Meta

from subjectd.protocol.base import Count, Request, Write

Note = Annotated[str, Meta(max_length=16 * 1024)]
Channel = Literal["webhook", "email"]


class SealRun(Request, tag="seal.run"):
    pass


class SealList(Request, tag="seal.list"):
    after: Count = 0


class AnchorRecord(Write, tag="anchor.record"):
    """An anchor folder now holds every checkpoint up to this size."""

    size: Count


class NoticePending(Request, tag="notice.pending"):
    channel: Channel


class NoticeDelivered(Write, tag="notice.delivered"):
    channel: Channel
    number: Count


class NoticeList(Request, tag="notice.list"):
    after: Count = 0
