"""The 2.0b VEN's registration, TLS and reports, against a VTN that does as it is told."""

import ssl

import pytest
import trustme

from curtaild.triggers.openadr.xml2 import find_all, text, texts
from tests.triggers.desk import LEVELS, enrol_six
from tests.triggers.vtn2 import Vtn2, create_report, event, tags


def start(site, vtn, more=""):
    enrol_six(site)
    site.configure(f'[openadr2]\nurl = "{vtn.url}"\n{LEVELS}\npoll_seconds = 0.1\n{more}')
    site.start().tick(site.minute or 0)


def polls_again(site, vtn):
    seen = len(vtn.got("oadrPoll"))
    site.wait(lambda: len(vtn.got("oadrPoll")) > seen + 3)


def test_the_registration_outlasts_errors_and_restarts_and_its_cancellation_is_respected(site):
    with Vtn2() as vtn:
        vtn.events = [event(target=tags(ei_venID="0001"))]
        start(site, vtn)
        site.wait(site.probe.curtailed)
        vtn.failing = "all"
        site.wait(lambda: vtn.got("failed"))
        vtn.failing = None
        polls_again(site, vtn)
        site.kill()
        start(site, vtn)
        polls_again(site, vtn)
        (registration,) = vtn.got("oadrCreatePartyRegistration")
        assert text(registration, "oadrXmlSignature") == "false"

        vtn.queue.append(tags(oadr_oadrRequestReregistration=tags(ei_venID="0001")))
        site.wait(lambda: len(vtn.got("oadrRegisterReport")) == 2)
        assert text(vtn.got("oadrCreatePartyRegistration")[1], "registrationID") == "007"

        for registration_id in ("another", "007"):
            cancellation = tags(pyld_requestID="q", ei_registrationID=registration_id)
            vtn.queue.append(tags(oadr_oadrCancelPartyRegistration=cancellation))
        site.wait(lambda: len(vtn.got("oadrCanceledPartyRegistration")) == 2 and not site.probe.curtailed())
        codes = [text(each, "eiResponse/responseCode") for each in vtn.got("oadrCanceledPartyRegistration")]
        assert codes == ["452", "200"]
        site.kill()
        seen = len(vtn.received)
        start(site, vtn)
        site.tick(1)
        assert "cancelled our registration" in str(site.health())
        assert len(vtn.received) == seen

        site.kill()
        vtn.registered = False
        start(site, vtn, "registration = 2")
        site.wait(lambda: len(vtn.got("oadrCreatePartyRegistration")) == 3)


@pytest.mark.parametrize(
    ("key_type", "cipher"),
    [(trustme.KeyType.RSA, "AES128-SHA256"), (trustme.KeyType.ECDSA, "ECDHE-ECDSA-AES128-SHA256")],
)
def test_a_vtn_with_only_the_profiles_cipher_is_reached(site, key_type, cipher):
    authority, tls = trustme.CA(key_type=key_type), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.cert_pem.write_to_path(site.folder / "ca.pem")
    authority.issue_cert("127.0.0.1", key_type=key_type).configure_cert(tls)
    tls.maximum_version = ssl.TLSVersion.TLSv1_2
    tls.set_ciphers(cipher)
    with Vtn2(tls) as vtn:
        start(site, vtn, 'ca_file = "ca.pem"')
        assert site.wait(lambda: vtn.got("oadrPoll"))


def values(vtn, request):
    reports = [own for each in vtn.got("oadrUpdateReport") for own in find_all(each, "oadrReport")]
    intervals = [
        interval
        for own in reports
        if text(own, "reportRequestID") == request
        for interval in find_all(own, "intervals/interval")
    ]
    return [
        (text(own, "dtstart/date-time")[11:16], *"|".join(find_all(own, "oadrReportPayload")[0].itertext()).split("|"))
        for own in intervals
    ]


def test_reports_on_request_and_on_a_schedule_that_outlasts_a_restart(site):
    good = "Quality Good - Non Specific"
    enrol_six(site)
    site.import_history()
    with Vtn2() as vtn:
        start(site, vtn, "report_delay_seconds = 0")
        site.wait(lambda: vtn.got("oadrRegisterReport"))
        offer = vtn.got("oadrRegisterReport")[0]
        assert texts(offer, "oadrReport/reportName") == ["METADATA_TELEMETRY_USAGE", "METADATA_TELEMETRY_STATUS"]
        vtn.queue += [
            create_report("all", "METADATA", "0", reading="x-notApplicable"),
            create_report("once", "usage", "0", reading="x-notApplicable"),
            create_report("wrong", "usage", "site-c9-kw"),
            create_report("state", "status", "site-c1-status"),
            create_report("often", "usage", "site-c1-kwh", back_minutes=15),
        ]
        site.wait(lambda: values(vtn, "state") and len(vtn.got("oadrCreatedReport")) == 5)
        assert text(vtn.got("oadrRegisterReport")[1], "reportRequestID") == "all"
        assert values(vtn, "once") == [("11:45", "fleet-kw", "1200.0", good), ("11:45", "fleet-kwh", "300.0", good)]
        assert values(vtn, "state") == [("12:00", "site-c1-status", "true", "false")]
        assert text(vtn.got("oadrCreatedReport")[2], "eiResponse/responseCode") == "452"

        vtn.failing = "oadrUpdateReport"
        site.play(15)
        site.wait(lambda: vtn.got("failed"))
        site.kill()
        vtn.failing = None
        start(site, vtn, "report_delay_seconds = 0")
        site.tick(30)
        site.wait(lambda: len(values(vtn, "often")) == 2)
        assert values(vtn, "often") == [
            ("12:00", "site-c1-kwh", "50.0", good),
            ("12:15", "site-c1-kwh", "0.0", "No Quality - No Value"),
        ]
        cancellation = tags(pyld_requestID="q", ei_reportRequestID="often", pyld_reportToFollow="false")
        vtn.queue.append(tags(oadr_oadrCancelReport=cancellation))
        (cancelled,) = site.wait(lambda: vtn.got("oadrCanceledReport"))
        assert (text(cancelled, "eiResponse/responseCode"), text(cancelled, "oadrPendingReports")) == ("200", "")


@pytest.mark.parametrize("failing", ["oadrCreatedEvent", "oadrRequestEvent", "oadrRegisterReport"])
def test_one_kind_of_message_that_fails_holds_up_no_other(site, failing):
    with Vtn2() as vtn:
        vtn.events, vtn.failing = [event()], failing
        vtn.queue.append(create_report("state", "status", "fleet-status"))
        start(site, vtn)
        site.wait(lambda: vtn.got("failed") and vtn.got("oadrCreatedReport"))
        polls_again(site, vtn)
        vtn.failing = None
        assert site.wait(lambda: vtn.got(failing))
