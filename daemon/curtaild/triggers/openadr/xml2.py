"""The XML of OpenADR 2.0b. What is read stays text, and what is written is checked against the schema."""

import re
import uuid
from datetime import UTC, datetime
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from lxml import etree

from curtaild.parsing.errors import quoted

Element = Any
NAMESPACES = {
    "oadr": "http://openadr.org/oadr-2.0b/2012/07",
    "ei": "http://docs.oasis-open.org/ns/energyinterop/201110",
    "pyld": "http://docs.oasis-open.org/ns/energyinterop/201110/payloads",
    "emix": "http://docs.oasis-open.org/ns/emix/2011/06",
    "power": "http://docs.oasis-open.org/ns/emix/2011/06/power",
    "scale": "http://docs.oasis-open.org/ns/emix/2011/06/siscale",
    "xcal": "urn:ietf:params:xml:ns:icalendar-2.0",
    "strm": "urn:ietf:params:xml:ns:icalendar-2.0:stream",
}
_PROPERTIES = "http://openadr.org/oadr-2.0b/2012/07/xmldsig-properties"
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def name_of(element: Element) -> str:
    return str(etree.QName(element).localname)


def find_all(element: Element, path: str) -> list[Element]:
    """By local names, whatever their namespaces."""
    return list(element.findall("/".join(f"{{*}}{step}" for step in path.split("/"))))


def text(element: Element, path: str) -> str | None:
    found = find_all(element, path)
    return "".join(found[0].itertext()).strip() if found else None


def texts(element: Element, path: str) -> list[str]:
    return ["".join(each.itertext()).strip() for each in find_all(element, path)]


def required(element: Element, path: str) -> str:
    if not (found := text(element, path)):
        raise ValueError(f"it has no {path}")
    return found


def moment(stamp: str) -> int:
    """The profile has all times in UTC, with or without the Z."""
    try:
        stated = datetime.fromisoformat(stamp)
    except ValueError:
        raise ValueError(f"{quoted(stamp)} is not a date and time") from None
    return int((stated if stated.tzinfo else stated.replace(tzinfo=UTC)).timestamp())


def stamp_of(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"


def message_in(data: bytes, fingerprint: str | None = None) -> Element:
    """The one message in a payload. With a `fingerprint`, it must be signed by that certificate. Raises ValueError."""
    parser = etree.XMLParser(resolve_entities=False, no_network=True, remove_pis=True)
    try:
        payload = etree.fromstring(data.lstrip(), parser)
    except etree.XMLSyntaxError as error:
        raise ValueError(f"it is not XML ({error})") from None
    signed = list(payload.iter("{*}oadrSignedObject"))
    messages = find_all(payload, "oadrSignedObject/*")
    if (
        payload.getroottree().docinfo.doctype
        or name_of(payload) != "oadrPayload"
        or not len(signed) == len(messages) == 1
    ):
        raise ValueError("it is not an OpenADR 2.0b payload")
    if fingerprint:
        _verify(payload, signed[0], fingerprint)
    etree.strip_tags(payload, etree.Comment)
    return messages[0]


def _verify(payload: Element, signed: Element, fingerprint: str) -> None:
    from openleadr.messaging import validate_xml_signature

    ids = {f"#{value}" for key, value in signed.attrib.items() if etree.QName(key).localname == "Id"}
    if ids.isdisjoint(each.get("URI") for each in find_all(payload, "Signature/SignedInfo/Reference")):
        raise ValueError("it is not signed, and vtn_fingerprint is set")
    try:
        validate_xml_signature(payload, cert_fingerprint=fingerprint)
    except Exception as error:  # the libraries have no common type
        raise ValueError(f"its signature is not accepted ({error})") from None


def node(name: str, *content: object) -> Element:
    """`name` has a prefix. The content is elements, or one value. None and empty lists are left out."""
    prefix, local = name.split(":")
    element = etree.Element(f"{{{NAMESPACES[prefix]}}}{local}", nsmap=NAMESPACES)
    for part in content:
        if isinstance(part, list):
            element.extend(part)
        elif etree.iselement(part):
            element.append(part)
        elif isinstance(part, bool):
            element.text = "true" if part else "false"
        elif part is not None:
            element.text = _NOT_XML.sub("\ufffd", str(part))
    return element


def optional(name: str, value: object) -> Element | None:
    return None if value is None else node(name, value)


@cache
def schema() -> Any:
    """The Alliance's, as openleadr ships it."""
    spec = find_spec("openleadr")
    assert spec is not None and spec.origin is not None
    return etree.XMLSchema(etree.parse(str(Path(spec.origin).parent / "schema" / "oadr_20b.xsd")))


def payload_of(message: Element, signer: tuple[bytes, bytes] | None = None) -> bytes:
    """`signer` is a certificate and its key. Raises ValueError for what the schema does not allow."""
    message.set(f"{{{NAMESPACES['ei']}}}schemaVersion", "2.0b")
    signed = node("oadr:oadrSignedObject", message)
    signed.set(f"{{{NAMESPACES['oadr']}}}Id", "oadrSignedObject")
    parts = [_signature(signed, *signer)] if signer else []
    # Joined as text, since moving an element to another tree may change the namespaces that were signed.
    inner = b"".join(etree.tostring(part, encoding="utf-8") for part in (*parts, signed))
    envelope = f'<oadr:oadrPayload xmlns:oadr="{NAMESPACES["oadr"]}">'.encode() + inner + b"</oadr:oadrPayload>"
    if not schema().validate(etree.fromstring(envelope)):
        raise ValueError(f"our {name_of(message)} is not valid: {schema().error_log.last_error.message}")
    return b'<?xml version="1.0" encoding="utf-8"?>\n' + envelope


def _signature(signed: Element, certificate: bytes, key: bytes) -> Element:
    from openleadr.messaging import get_signature_algorithm_from_private_key
    from signxml import SignatureMethod, XMLSigner, methods

    protection = etree.Element(f"{{{_PROPERTIES}}}ReplayProtect", nsmap={"dsp": _PROPERTIES})
    protection.attrib.update({"Id": "replay", "Target": "#signature"})
    etree.SubElement(protection, f"{{{_PROPERTIES}}}timestamp").text = stamp_of(datetime.now(UTC).timestamp())
    etree.SubElement(protection, f"{{{_PROPERTIES}}}nonce").text = uuid.uuid4().hex
    signer = XMLSigner(
        method=methods.detached,
        signature_algorithm=SignatureMethod.from_fragment(get_signature_algorithm_from_private_key(key)),
        c14n_algorithm="http://www.w3.org/TR/2001/REC-xml-c14n-20010315",
    )
    signer.namespaces["oadr"] = NAMESPACES["oadr"]
    return signer.sign(
        signed, key=key, cert=certificate.decode(), reference_uri="#oadrSignedObject", signature_properties=protection
    )
