"""The HTTP side of an OpenADR 2.0b VTN."""

import asyncio
import ssl

import aiohttp

from curtaild.triggers.openadr import xml2
from curtaild.triggers.openadr.http import VtnError, exchange
from curtaild.triggers.openadr.settings import OpenAdr2
from curtaild.triggers.openadr.xml2 import Element

# The profile's own, which Python no longer offers: TLS_ECDHE_ECDSA_ and TLS_RSA_WITH_AES_128_CBC_SHA256.
_PROFILE_CIPHERS = ("ECDHE-ECDSA-AES128-SHA256", "AES128-SHA256")
_SERVICES = {"Registration": "EiRegisterParty", "Event": "EiEvent", "Report": "EiReport", "Opt": "EiOpt"}


class Declined(VtnError):
    """The VTN understood the message, and answered with an error's code."""

    def __init__(self, reason: str, code: int) -> None:
        super().__init__(reason)
        self.code = code


def tls_context(settings: OpenAdr2) -> ssl.SSLContext:
    context = settings.tls_context()
    usual = [cipher["name"] for cipher in context.get_ciphers() if cipher["protocol"] != "TLSv1.3"]
    context.set_ciphers(":".join(("@SECLEVEL=2", *dict.fromkeys((*usual, *_PROFILE_CIPHERS)))))
    return context


class Vtn2:
    def __init__(self, settings: OpenAdr2, session: aiohttp.ClientSession) -> None:
        self.settings, self.session, self._signer = settings, session, None
        if settings.sign_messages and settings.cert_file and settings.key_file:
            self._signer = settings.cert_file.read_bytes(), settings.key_file.read_bytes()

    async def send(self, message: Element, service: str | None = None) -> Element | None:
        """Gives the answer, if there is one. Raises VtnError."""
        name = xml2.name_of(message)
        service = service or next((own for end, own in _SERVICES.items() if name.endswith(end)), "OadrPoll")
        try:
            payload = await asyncio.to_thread(xml2.payload_of, message, self._signer)
        except ValueError as error:
            raise Declined(str(error), 0) from None
        url, headers = f"{self.settings.url.rstrip('/')}/{service}", {"Content-Type": "application/xml"}
        body = await exchange(self.session, "POST", url, data=payload, headers=headers)
        if not body.strip():
            return None
        try:
            answer = await asyncio.to_thread(xml2.message_in, body, self.settings.vtn_fingerprint)
        except ValueError as error:
            raise VtnError(f"its answer to {name} cannot be used: {error}") from None
        code = xml2.text(answer, "eiResponse/responseCode") or "200"
        if not code.startswith("2"):
            why = (xml2.text(answer, "eiResponse/responseDescription") or "")[:200]
            raise Declined(f"it answered {name} with code {code[:10]} ({why})", int(code) if code.isdecimal() else 0)
        return answer
