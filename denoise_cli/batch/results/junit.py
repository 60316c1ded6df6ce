"""A gate's results as JUnit XML, which CI services show as a page of tests."""

import re
from collections.abc import Sequence
from xml.etree import ElementTree

from denoise_cli.batch.model.result_row import FAILED, MAX_METRICS, METRICS, OK
from denoise_cli.batch.results.files import refuse_foreign, write_whole
from denoise_cli.batch.results.gate import GateResult
from denoise_cli.batch.system.text import one_line
from denoise_cli.version import VERSION


def check_junit(path: str, *, force: bool) -> None:
    message = "exists and is not ours; name another path"
    refuse_foreign(path, lambda start: start[:1] == b"<" and b'"denoise-cli ' in start, message, force=force)


def write_junit(path: str, command: str, outcomes: Sequence[GateResult]) -> None:
    """One test case for each input. The top element's name marks the file as ours."""
    top = ElementTree.Element("testsuites", name=f"denoise-cli {VERSION} {command}")
    suite = ElementTree.SubElement(top, "testsuite", name=f"denoise {command}", tests=str(len(outcomes)))
    for name, row, failures in outcomes:
        seconds = row.seconds if row and row.seconds else "0"
        case = ElementTree.SubElement(
            suite, "testcase", classname=f"denoise.{command}", name=_text(name), time=seconds
        )
        if failures:
            ElementTree.SubElement(case, "failure", message=_text("; ".join(failures))).text = "\n".join(
                map(_text, failures)
            )
        elif row and row.status != OK:
            ElementTree.SubElement(
                case, "error" if row.status == FAILED else "skipped", message=_text(row.message)
            )
        if row and row.status == OK:
            ElementTree.SubElement(case, "system-out").text = " ".join(
                f"{name}={getattr(row, name)}" for name in dict.fromkeys(METRICS + MAX_METRICS)
            )
    for attribute, tag in (("failures", "failure"), ("errors", "error"), ("skipped", "skipped")):
        suite.set(attribute, str(len(suite.findall(f"testcase/{tag}"))))
    ElementTree.indent(top)
    write_whole(path, ElementTree.tostring(top, "utf-8", xml_declaration=True) + b"\n")


def _text(text: str) -> str:
    """XML has no way to hold control characters and non-characters."""
    return re.sub("[\ufffe\uffff]", "\ufffd", one_line(text))
