"""`hrs compare` against nginx with `proxy_cache_min_uses`, with shields, and on a sample."""

import csv
import shlex
from collections import Counter, defaultdict

import pytest

from tests.pipeline.cli.test_compare import Page, compared, invoke

DISK = 3 * 10**9
NGINX_AND_HRS = ("--policies", "hrs,hrs-min-uses,lru", "--partial", "--capacity", "3GB")


@pytest.fixture(scope="module")
def segments(tmp_path_factory):
    path = tmp_path_factory.mktemp("compare") / "segments.csv"
    shape = ("--requests", 20_000, "--videos", 1000, "--edges", 2, "--days", 2)
    assert invoke("generate", "-o", path, "--parts", "--segment-seconds", 30, *shape).exit_code == 0
    return path


@pytest.fixture(scope="module")
def result(segments):
    report = segments.with_name("report.html")
    return compared(segments, *NGINX_AND_HRS, "--p95-price", 2, "--report", report)


def rows_of(result):
    return {row["policy"]: row for row in result["rows"]}


class Nginx:
    """Keys in the order of their last use. One with no file has the size 0."""

    def __init__(self, capacity, min_uses):
        self.capacity, self.min_uses, self.keys, self.used = capacity, min_uses, {}, 0

    def request(self, key, size):
        """Return whether it is a hit, and the bytes written."""
        uses, stored = self.keys.pop(key, (0, 0))
        written = size if not stored and uses + 1 >= self.min_uses else 0
        self.keys[key], self.used = (uses + 1, stored + written), self.used + written
        while self.used > self.capacity:
            self.used -= self.keys.pop(next(iter(self.keys)))[1]
        return bool(stored), written


def counted_plainly(segments, start, min_uses, shield=None):
    """Return origin bytes and writes per byte requested, the 95th percentile, and daily writes."""
    edges, total, origin = defaultdict(lambda: Nginx(DISK, min_uses)), Counter(), Counter()
    with segments.open() as file:
        for row in csv.DictReader(file):
            time, size, key = float(row["time"]), int(row["bytes"]), (row["video"], row["part"])
            hit, written = edges[row["edge"]].request(key, size)
            if shield and not hit:
                hit, also = shield.request(key, size)
                written += also
            if time >= start:
                total.update(asked=size, written=written)
                origin[int(time - start) // 300] += size * (not hit)
    rates = sorted(origin[n] * 8 / 300 for n in range(max(origin) + 1))
    shares = origin.total() / total["asked"], total["written"] / total["asked"]
    return *shares, rates[int(0.95 * len(rates))], total["written"] / (time - start) * 86_400


def figures(row, disk):
    names = "origin_bytes_per_byte", "bytes_written_per_byte", "origin_p95_bits_per_second"
    return pytest.approx((*map(row.get, names), row["drive_writes_per_day"] * disk))


def test_nginx_has_the_figures_of_a_plain_count_and_the_best_min_uses_is_found(segments, result):
    rows = rows_of(result)
    plain = {n: counted_plainly(segments, result["scored_from"], n) for n in (1, 2, 3, 4, 6, 8, 12)}
    best = min(plain, key=plain.get)
    assert (rows["nginx"]["min_uses"], rows["nginx-tuned"]["min_uses"]) == (1, best)
    assert best > 1
    assert plain[1] == figures(rows["nginx"], 2 * DISK) and plain[1] == figures(
        rows["lru"], 2 * DISK
    )
    assert plain[best] == figures(rows["nginx-tuned"], 2 * DISK)
    assert rows["hrs-min-uses"]["min_uses"] == best
    budget = float(rows["hrs-min-uses"]["write_budget"].rstrip("%")) / 100
    assert budget == pytest.approx(plain[best][1] / plain[best][0], rel=0.05)


def test_the_verdict_leads_with_tuned_nginx_and_its_flags_give_what_it_says(segments, result):
    rows, verdict = rows_of(result), result["verdict"]
    [saving] = verdict["savings"]
    mode, tuned = rows[saving["mode"]], rows["nginx-tuned"]
    saved = 1 - mode["origin_bytes_per_byte"] / tuned["origin_bytes_per_byte"]
    line = f"`proxy_cache_min_uses {tuned['min_uses']}`"
    assert f"{saved:.1%} fewer bytes than under tuned nginx ({line})" in verdict["text"][0]
    assert "drive writes per day" in verdict["text"][1]
    megabits = (tuned["origin_p95_bits_per_second"] - mode["origin_p95_bits_per_second"]) / 1e6
    assert saving["gains"][0]["p95_money_per_month"] == pytest.approx(2 * megabits, abs=0.01)
    assert saving["flags"] in verdict["advice"][0]
    again = rows_of(compared(segments, "--policies", "hrs", *shlex.split(saving["flags"])))["hrs"]
    assert again["origin_bytes_per_byte"] == mode["origin_bytes_per_byte"]


def test_if_one_line_of_nginx_is_as_good_the_verdict_names_it(tmp_path):
    """Every other request is for one of ten videos that fit, and the rest never come again."""
    rows = [f"{1_700_000_000 + 40 * n},v{n if n % 2 else n % 20},1000\n" for n in range(2400)]
    (tmp_path / "log.csv").write_text("time,video,size\n" + "".join(rows))
    flags = ("--capacity", "15kB", "--objective", "bytes", "--policies", "hrs,nginx-tuned")
    verdict, line = compared(tmp_path / "log.csv", *flags)["verdict"], "`proxy_cache_min_uses 2`"
    assert verdict["result"] in ("ties", "loses")
    assert verdict["savings"][0]["flags"] is None
    assert verdict["text"][0].startswith(f"Plain nginx with {line} is as good as HRS")
    assert f"do not need HRS at this capacity: set {line}" in verdict["advice"][0]
    assert "50.0% fewer bytes than under default nginx" in verdict["advice"][0]


def test_a_capacity_in_videos_has_tuned_nginx_but_no_hrs_on_it(segments):
    result = compared(segments, "--capacity", 10, "--policies", "hrs,hrs-min-uses")
    assert list(rows_of(result)) == ["hrs", "nginx", "nginx-tuned"]
    assert rows_of(result)["nginx-tuned"]["min_uses"] > 1


def test_with_min_uses_the_saving_is_against_the_operators_own_nginx(segments):
    flags = ("--partial", "--capacity", "3GB", "--policies", "hrs", "--min-uses", 40)
    result = compared(segments, *flags)
    rows, own = rows_of(result), result["verdict"]["savings"][0]["gains"][-1]
    assert (rows["hrs"]["min_uses"], rows["nginx"]["min_uses"], own["against"]) == (40, 40, "nginx")
    origins = [rows[key]["origin_bytes_per_byte"] for key in ("hrs", "nginx")]
    assert own["origin"] == pytest.approx(1 - origins[0] / origins[1])
    assert "under your nginx" in result["verdict"]["text"][0]


def test_a_shield_gets_the_edges_misses_and_not_its_own_lines(segments, tmp_path):
    lines = segments.read_text().splitlines(keepends=True)
    log = tmp_path / "log.csv"
    log.write_text("".join(lines + [line.replace(",A,", ",S,") for line in lines if ",A," in line]))
    tiers = ("--shield", "S=A,B", "--edge-capacity", "S=9GB", "--edge-min-uses", "S=2")
    flags = ("--partial", "--capacity", "3GB", "--policies", "nginx", "--min-uses", 3)
    result = compared(log, *flags, *tiers)
    row = rows_of(result)["nginx"]
    plain = counted_plainly(segments, result["scored_from"], 3, shield=Nginx(3 * DISK, 2))
    assert plain == figures(row, 5 * DISK)
    assert row["byte_hit_rate"] == pytest.approx(1 - plain[0])
    alone = counted_plainly(segments, result["scored_from"], 3)
    assert row["tiers"]["edges"]["origin_bytes_per_byte"] == pytest.approx(alone[0])


def test_each_split_of_the_disk_is_a_run_with_those_sizes(tmp_path):
    shape = ("--requests", 2400, "--videos", 300, "--edges", 2, "--days", 1.1, "--sizes")
    invoke("generate", "-o", tmp_path / "log.csv", *shape)
    flags = (tmp_path / "log.csv", "--policies", "hrs", "--shield", "S=A,B")
    result = compared(*flags, "--capacity", "1GB", "--edge-capacity", "S=2GB")
    [hrs], half = result["rows"], result["verdict"]["splits"][2]
    assert (half["capacity"], half["shield_capacity"]) == ("1GB", "2GB")
    assert half["origin"]["hrs"] == hrs["origin_fetches_per_request"]
    assert half["origin"]["hrs"] < 1 - half["edge_hit_rate"]["hrs"]
    assert "With the same total disk" in result["verdict"]["advice"][-1]


def test_a_long_trace_is_sampled_by_video_and_says_so(tmp_path):
    """Each video is asked for in two rounds, so a cache hits in the second if it holds them all."""
    log = tmp_path / "log.csv"
    rows = [f"{1_700_000_000 + 10 * n},v{n % 10_000},1000\n" for n in range(20_000)]
    log.write_text("time,video,size\n" + "".join(rows))
    flags = (log, "--policies", "lru", "--capacity", "9MB,11MB")
    whole, sample = compared(*flags), compared(*flags, "--max-requests", 5000)
    assert (whole["sample"], sample["sample"]) == (1, 0.25)
    assert sample["requests"] == pytest.approx(5000, rel=0.05)
    assert [row["hit_rate"] for row in sample["rows"]] == [0, 1]
    rates = [sum(r["rows"][0]["origin_bits_per_second_on_busiest_day"]) for r in (whole, sample)]
    assert rates[1] == pytest.approx(rates[0], rel=0.05)
    assert "25% of its videos" in " ".join(sample["verdict"]["text"])
    for thin in [("--max-requests", 200), ("--max-requests", 5000, "--capacity", 40)]:
        verdict = compared(*flags, *thin)["verdict"]
        assert verdict["result"] == "cannot tell"
        assert "--max-requests" in verdict["text"][1]


def test_the_report_gives_the_saving_first_and_the_advice_after_the_verdict(segments, result):
    page = Page(segments.with_name("report.html").read_text(encoding="utf-8")).text
    percent = f"{result['verdict']['savings'][0]['gains'][0]['origin']:.1%}"
    marks = f"{percent} fewer bytes from the origin", "in this simulation", "To get this", "busiest"
    places = [page.index(mark) for mark in marks]
    assert places == sorted(places)
