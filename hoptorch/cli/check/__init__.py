"""``hoptorch check``."""

import json
from argparse import Namespace
from typing import Any

from ..._utils.validation import usable_device
from . import cases
from .runner import Finding, backend_for, hardware, measure, versions

_ROW = "{:<24}{:>7}{:>9}{:>8}{:>11}{:>11}{:>9}  {}"


def run(arguments: Namespace) -> None:
    device = usable_device(arguments.device)
    report: dict[str, Any] = {"device": str(device), "backend": backend_for(device)}
    report |= {"versions": versions(), "hardware": hardware(device), "cases": []}
    if not arguments.json:
        _print_heading(report)
    for case in cases.CASES:
        finding = measure(case, device)
        sizes = {"units": case.units, "patterns": case.patterns, "probes": case.probes}
        report["cases"].append({"name": case.name, **sizes, **finding._asdict()})
        if not arguments.json:
            print(_row(case, finding), flush=True)
    bad = [case["name"] for case in report["cases"] if case["status"] != "same"]
    if arguments.json:
        print(json.dumps({"ok": not bad, **report}, indent=2))
    if bad:
        raise ValueError(f"{len(bad)} of {len(cases.CASES)} cases did not pass on {device}: {'; '.join(bad)}")
    if not arguments.json:
        print(f"\nAll {len(cases.CASES)} cases agree with the definition.")
        if report["hardware"].get("tf32") is False and float(report["hardware"]["capability"]) >= 8:
            print("To check TF32 too, run this again with TORCH_ALLOW_TF32_CUBLAS_OVERRIDE=1.")


def _print_heading(report: dict[str, Any]) -> None:
    print(", ".join(f"{name} {version}" for name, version in report["versions"].items() if version))
    print(", ".join(f"{name}: {fact}" for name, fact in report["hardware"].items()))
    print(f"On {report['device']}, with the {report['backend']} back end.\n")
    print(_ROW.format("Case", "Units", "Patterns", "Probes", "Ours, ms", "Naive, ms", "Speed-up", "Result"))


def _row(case: cases.Case, finding: Finding) -> str:
    ours, naive, times = finding.seconds, finding.naive_seconds, ["", "", ""]
    if ours and naive:
        times = [f"{1000 * ours:,.1f}", f"{1000 * naive:,.1f}", f"{naive / ours:,.1f}"]
    sizes = (f"{size:,}" for size in (case.units, case.patterns, case.probes))
    return _ROW.format(case.name, *sizes, *times, f"{finding.status} {finding.detail}".strip())
