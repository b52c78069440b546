"""Settings for seals, anchors and notices."""

from subjectd.config.section import Section


class Seals(Section, frozen=True):
    pass


class Notices(Section, frozen=True):
    pass
