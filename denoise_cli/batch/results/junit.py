"""A gate's verdicts as JUnit XML, which CI services show as a page of tests."""

import os
import re
from collections.abc import Sequence
from xml.etree import ElementTree

from denoise_cli.batch.model.result_row import FAILED, METRICS, OK
from denoise_cli.batch.results.csv_file import is_stream
from denoise_cli.batch.results.gate import Verdict
from denoise_cli.batch.system.atomic_write import replacing
from denoise_cli.batch.system.text import one_line
from denoise_cli.version import VERSION


def write_junit(path: str, command: str, verdicts: Sequence[Verdict]) -> None:
    """One test case for each input. The top element's name is the stamp."""
    top = ElementTree.Element("testsuites", name=f"denoise-cli {VERSION} {command}")
    suite = ElementTree.SubElement(top, "testsuite", name=f"denoise {command}", tests=str(len(verdicts)))
    for name, row, faults in verdicts:
        seconds = row.seconds if row and row.seconds else "0"
        case = ElementTree.SubElement(
            suite, "testcase", classname=f"denoise.{command}", name=_text(name), time=seconds
        )
        if faults:
            ElementTree.SubElement(case, "failure", message=_text("; ".join(faults))).text = "\n".join(
                map(_text, faults)
            )
        elif row and row.status != OK:
            ElementTree.SubElement(
                case, "error" if row.status == FAILED else "skipped", message=_text(row.message)
            )
        if row and row.status == OK:
            ElementTree.SubElement(case, "system-out").text = " ".join(
                f"{name}={getattr(row, name)}" for name in METRICS
            )
    for attribute, tag in (("failures", "failure"), ("errors", "error"), ("skipped", "skipped")):
        suite.set(attribute, str(len(suite.findall(f"testcase/{tag}"))))
    ElementTree.indent(top)
    with open(path, "ab") if is_stream(path) else replacing(os.path.realpath(path)) as file:
        file.write(ElementTree.tostring(top, "utf-8", xml_declaration=True) + b"\n")


def _text(text: str) -> str:
    """XML has no way to hold control characters and non-characters."""
    return re.sub("[\ufffe\uffff]", "\ufffd", one_line(text))
