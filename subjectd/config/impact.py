"""The [impact] table: how adverse impact is judged, and what a report may show of other people."""

from subjectd.config.section import Section


class Impact(Section, frozen=True):
    threshold: float = 0.8
    """An impact ratio below this is adverse. It is read as the decimal that was written, so 0.8 is exactly 4/5."""

    min_share: float = 0.0
    """Categories with less than this share of the people are left out of the ratios. Local Law 144 allows 0.02."""

    min_cell: int = 5
    """A report shows no count of people below this, and none from which such a count follows."""

    unknown_values: tuple[str, ...] = ("", "unknown", "declined", "not disclosed", "prefer not to say", "n/a")
    """Answers that mean "not known", in any letter case."""

    dataset: str = ""
    by: list[str] = []
    """The demographics for reports' appendices. Where empty, those of the latest `subjectd impact` are used."""

    def __post_init__(self) -> None:
        if not 0 < self.threshold <= 1:
            raise ValueError("threshold must be above 0 and at most 1, such as 0.8")
        if not 0 <= self.min_share < 1:
            raise ValueError("min_share must be at least 0 and below 1, such as 0.02")
        if self.min_cell < 3:
            raise ValueError("min_cell must be at least 3, or a report would disclose other people's outcomes")
        if bool(self.dataset) != bool(self.by):
            raise ValueError("set both dataset and by, or neither")
