"""The only code that uses the network: HTTP and e-mail, to configured addresses. A failure raises OSError."""

import http.client
import smtplib
import ssl
from contextlib import closing
from email.message import EmailMessage
from email.utils import formatdate
from urllib.parse import urlsplit

from subjectd.config.settings import Config
from subjectd.formats.canon import Json, canon
from subjectd.protocol.text import read_text

_MOST_REPLY_BYTES = 1 << 20


def post(url: str, content_type: str, timeout: float, body: bytes) -> bytes:
    """A redirect is a failure, so nothing goes anywhere but to `url`. Errors never quote it: it may hold a secret."""
    try:
        parts = urlsplit(url)
        kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
        target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        with closing(kind(parts.hostname or "", parts.port or kind.default_port, timeout=timeout)) as connection:
            connection.request("POST", target, body, {"Content-Type": content_type})
            reply = connection.getresponse()
            if reply.status // 100 != 2:
                raise OSError(f"the server answered with the status {reply.status}")
            return reply.read(_MOST_REPLY_BYTES)
    except (http.client.HTTPException, ValueError) as error:
        raise OSError(f"the address or the server's answer is not usable ({type(error).__name__})") from None


def by_webhook(config: Config, notice: Json) -> None:
    settings = config.settings.notices
    assert settings.webhook_url
    post(settings.webhook_url, "application/json", settings.timeout_seconds, canon(notice))


def by_email(config: Config, notice: Json) -> None:
    settings, message = config.settings.notices, EmailMessage()
    assert settings.smtp_host and settings.mail_from
    message["From"], message["To"] = settings.mail_from, ", ".join(settings.mail_to)
    message["Subject"], message["Date"] = f"subjectd notice: {notice['event']}", formatdate(usegmt=True)
    message["Message-ID"] = f"<{notice['hash']}@{settings.mail_from.partition('@')[2]}>"
    message.set_content(canon(notice).decode())
    with smtplib.SMTP(settings.smtp_host, settings.smtp_port, "localhost", settings.timeout_seconds) as server:
        if settings.smtp_starttls:
            server.starttls(context=ssl.create_default_context())
        if settings.smtp_user and settings.smtp_password_file:
            password = read_text(config.resolve(settings.smtp_password_file), "password file").strip("\n")
            if not (settings.smtp_user + password).isascii():
                raise OSError("the SMTP user and password must be ASCII")
            server.login(settings.smtp_user, password)
        if refused := server.send_message(message):
            raise OSError(f"the server refused {len(refused)} of the recipients")


CHANNELS = {"webhook": by_webhook, "email": by_email}
