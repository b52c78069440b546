"""The structured kinds. Each case marks what must go with «». All values are fictional."""

import pytest

from subjectd.config.text import Redacting
from subjectd.text.redact import redact

FOUND = {
    "phone": [
        "«(312) 555-0142», «312.555.0142 ext. 12» or «+1-312-555-0142x9150»",
        "«001-312-555-0142x123» «312-555-0143»",
        "«312 555 0142» «312 555 0143»",
        "«312-555-0142»/«312-555-0143»",
        "«+44 (0)20 7946 0958» 90210",
        "«020 7946 0958» 90210 and 60601 «(312) 555-0142»",
        "«+49(0) 778353374» and «030/1234567» and «089 / 123 456 78»",
        "«(+33) 1 23 45 67 89», «06.12.34.56.78», «01-23-45-67-89»",
        "«+(371) 39150008» «8 (066) 907-43-91» «(351) 969141777» «+55 (11) 91234-5678»",
        "«+28 337-368 8147», «0123.456-7890», «01234.56789», «004 612-345.6789», «+1-23.456 7890»",
        "«+1.3125550142» «+919876543210»",
        "He gave «98765 43210» and «609 141 777».",
        "Phone: «39150008»",
        "Phones: «39150008», «39150009» or «39150010»",
        "tel:«5550142»",
        "my number is «4155501»",
        "«23 453081» (mobile)",
        "«555 0142»-Fax",
        "Call me any time on «9915550142».",
        "Ask about the order at «312-555-0142».",
        "Thanks for your order.\n«312-555-0142»",
        "area code «312 555 0142»",
        "Chicago, IL 60601 «312-555-0142»",
        "Chicago, IL 60601-1234 «(312) 555-0142»",
        "2026-01-05 10:15 «312-555-0142» 2026-01-06",
        r'"Jane\nMobile: «450 5770»\n«312-555-0142»"',
        "電話は«０９０－１２３４－５６７８»です",
        "«+٩٧١ ٥٠ ١٢٣ ٤٥٦٧»",
        "«312\u2011555\u200b\u20110142»",
        "Phone: «312-55-0142»",
        "«312-555-0142 (ext. 7)»",
        "Jane Doe,«3122345678»,active",
        "Fax-«312-555-0142»",
        "Phone #«3125550142»",
        "«1-800-555-0199» - open daily",
    ],
    "email": [
        "Write to «jane.o'neil+hr@mail.example.co.uk».",
        "'«JOSÉ@exämple.org»', mailto:«a@example.org»?subject=x",
        "«jane [at] example [dot] org»",
        "请发到«jane@example.org»谢谢",
        "?to=«jane%40example.org»&x=1",
    ],
    "ssn": [
        "«219-09-9999», «219 09 9999», «219.09.9999»",
        "SSN «219099999»",
        "ssn=«000-12-3456»",
        "His social security number, he said, is «219099999».",
        "«219-09-9999» «219-09-9998»",
        "row 12 «219-09-9999» 40",
        "Employee ID: «219-09-9999»",
        "SSN-«219-09-9999»",
        "«756.1234.5678.97»",
    ],
    "card": [
        "«4111111111111111», «4111-1111-1111-1111», «4111.1111.1111.1111»",
        "«4111 1111 1111 1111» 12/29 123",
        "«4111 1111 1111 1111» «5555 5555 5555 4444»",
        "«3782 822463 10005» 1234",
        "«378282246310005» «4111111111111111»",
        "«41 11 11 11 11 11 11 11»",
        "«5018 0000 0009» and «6011 0000 0000 0000 001»",
        "«4111 1111\n1111 1111»",
        "order «4111111111111111»",
        "/pay/«4111111111111111»/confirm",
    ],
}
SPARED = [
    "Order 3122345678, invoice no. 312-555-0142, PO-2026-004512, #20260105",
    "Order number: 219-09-9999",
    "2026-01-05T10:15:00.123456+02:00, 05.01.2026, 1/5/26 0800-1630, 2019-2023, 20260105",
    "$18.50 an hour, $1,234,567.89, 1 234 567 EUR, 12.500.000, 45000-55000, 500-1000 units",
    "Chicago, IL 60601-1234; 1200 4521 Main Street",
    "192.168.100.200:8443, 10.0.19041.1234, 41.878113, -87.629799, +41.8781136",
    "DE89 3704 0044 0532 0130 00 and GB29 NWBK 6016 1331 9268 19",
    "123e4567-e89b-12d3-a456-426614174000",
    "Driver's license D123-4567-8901; ISBN 978-0-306-40615-7; IMEI 49-015420-323751-8",
    "card 4111 1111 1111 1112",
    "Tracking 9400 1000 0000 0000 0000 00, open 08.30 - 16.45, GB22AATE34565832563979",
    "000-12-3456 and 666-12-3456",
    '{"message": "copied 12345678 rows", "at": 1767225600}',
    "logo@2x.png, react@18.2.0, @jane, 5 @ 18.50, meet @ example.org",
    "We will call you. Headcount reached 1250000.",
    "scores 10 20 30 40 50, years 2019 2020 2021",
    "Pay rate 18.50-22.75; 40 18.50 740.00",
]


@pytest.mark.parametrize(("kind", "marked"), [(kind, case) for kind, cases in FOUND.items() for case in cases])
def test_found(kind, marked):
    text = marked.replace("«", "").replace("»", "")
    spans = redact(text, {}, Redacting())["spans"]
    for span in reversed(spans):
        text = f"{text[: span['start']]}«{text[span['start'] : span['end']]}»{text[span['end'] :]}"
    assert text == marked
    assert {span["kind"] for span in spans} == {kind}


@pytest.mark.parametrize("text", SPARED)
def test_spared(text):
    assert redact(text, {}, Redacting())["text"] == text
