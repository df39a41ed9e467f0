from tests.support.offline import gridkeel_sim


def test_bench_reports_each_figure_that_is_asked_for():
    results = gridkeel_sim("bench", "--quick", "--json", "--only", "solver", "--only", "decision").json["results"]
    assert [result["unit"] for result in results] == ["s"] * 4 + ["ms"] * 4
    assert sum("plain numpy" in result["name"] for result in results) == 2
    assert all(result["value"] > 0 for result in results)
