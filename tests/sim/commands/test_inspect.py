import json
import subprocess
import sys

import pytest

from tests.support.exports import lines, site_days


def inspect(*arguments):
    program = "from sim.cli import main; main()"
    return subprocess.run(
        [sys.executable, "-c", program, "inspect", *map(str, arguments)], capture_output=True, text=True
    )


def test_reports_totals_gaps_and_faults(tmp_path):
    rows = site_days("2024-05-06", days=14)
    loads = (
        {row: row.load_kwh for row in rows[:100] + rows[104:]} | dict.fromkeys(rows[300:320], 0.0) | {rows[500]: 900.0}
    )
    (tmp_path / "a.csv").write_text(lines("Time,Usage", loads, lambda r: f"{r.start:%F %R},{loads[r]}"))

    refused = inspect(tmp_path / "a.csv", "--timezone", "Europe/Berlin", "--json")
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "--unit" in refused.stderr

    report = json.loads(inspect(tmp_path / "a.csv", "--timezone", "Europe/Berlin", "--json", "--unit", "kwh").stdout)
    assert report["import_kwh"] == pytest.approx(sum(loads.values()))
    assert (report["export_kwh"], report["interval_minutes"]) == (0, 15)
    assert [report[kind]["intervals"] for kind in ("gaps", "outages", "stuck", "spikes")] == [4, 20, 0, 1]
    assert report["gaps"]["longest"] == [{"start": rows[100].start.isoformat(), "end": rows[104].start.isoformat()}]


def test_a_single_row_has_a_total(tmp_path):
    (tmp_path / "a.csv").write_text("Start,End,Import (kWh)\n2024-05-06 10:00,2024-05-06 10:30,1.25\n")
    shown = inspect(tmp_path / "a.csv", "--timezone", "UTC").stdout
    assert "import 1.250 kWh" in shown
    assert "of 30 minutes" in shown
