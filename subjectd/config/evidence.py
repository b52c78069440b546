"""Settings for seals, anchors and notices. Paths count from the configuration's own folder."""

from typing import Annotated

from msgspec import Meta

from subjectd.config.section import Section

Url = Annotated[str, Meta(pattern=r"\Ahttps?://[!-~]+\Z")]
Address = Annotated[str, Meta(pattern=r"\A[A-Za-z0-9._%+=-]+@[A-Za-z0-9.-]+\Z")]
Timeout = Annotated[float, Meta(gt=0, le=600)]


class Seals(Section, frozen=True):
    every_minutes: Annotated[int, Meta(ge=1, le=1440)] = 60
    anchor_dir: Annotated[str, Meta(min_length=1)] | None = None
    # An RFC 3161 authority, and a PEM file with the certificates that its stamps must chain to.
    tsa_url: Url | None = None
    tsa_certificates: str | None = None
    timeout_seconds: Timeout = 20.0

    def __post_init__(self) -> None:
        if self.tsa_url and not (self.anchor_dir and self.tsa_certificates):
            raise ValueError("tsa_url needs anchor_dir, where stamps are kept, and tsa_certificates, to check them")


class Notices(Section, frozen=True):
    webhook_url: Url | None = None
    smtp_host: Annotated[str, Meta(min_length=1)] | None = None
    smtp_port: Annotated[int, Meta(ge=1, le=65535)] = 587
    smtp_starttls: bool = True
    smtp_user: str | None = None
    smtp_password_file: str | None = None
    mail_from: Address | None = None
    mail_to: list[Address] = []
    timeout_seconds: Timeout = 20.0

    def __post_init__(self) -> None:
        if not bool(self.smtp_host) == bool(self.mail_from) == bool(self.mail_to):
            raise ValueError("set smtp_host, mail_from and mail_to together")
        if bool(self.smtp_user) != bool(self.smtp_password_file):
            raise ValueError("set smtp_user and smtp_password_file together")
        if self.smtp_user and not self.smtp_starttls:
            raise ValueError("smtp_user needs smtp_starttls, or the password would be sent in the clear")

    @property
    def channels(self) -> list[str]:
        return [name for name, target in (("webhook", self.webhook_url), ("email", self.smtp_host)) if target]
