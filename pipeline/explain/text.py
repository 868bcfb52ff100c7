"""Explanations as text, for the terminal and the live page."""

from collections.abc import Iterable
from dataclasses import replace

from operators.stream.schedule import HOUR
from pipeline.common.text import printable
from pipeline.common.units import counted, duration_text, size_text, time_text
from pipeline.explain.decided import Standing
from pipeline.explain.ranking import Explanation, Listing, spans_of

# The components of the intensity.
TERMS = {
    "base": "what any known video gets",
    "own requests": "earlier requests at this edge, fading with time",
    "other edges": "its requests at other edges",
    "self-correction": "the effect of having been watched a lot already",
    "restraint": "the effect of silences and negative events",
    "rhythm": "the effect of a crawler or loop that is due, or not due yet",
    "calibration": "a correction, from recent hits on videos that were idle for as long",
}
CUTOFF = "the priority of the weakest cached video"
WORTH = "the share of its held bytes that a viewing reads, raised while viewers are under way"
UNITS = {-1: "hits per hour per byte", 0: "requests per hour", 1: "bytes saved per hour"}
NOTABLE_SHARE = 0.1


def in_words(e: Explanation, latest: Standing | None = None, now: float | None = None) -> str:
    """Give the reason, and then the model's figures. With `now`, say how old each is."""
    standing = latest or Standing(e.video, e.edge, e.time, e.cached, None, None)
    if standing.time < e.time:  # nothing has changed since
        standing = replace(standing, time=e.time)
    why = [_why(e), *_rank_note(e)]
    if standing.cached != e.cached:
        why = ["That is newer than the figures below, which change only at a tick."]
    cutoff = "none: nothing can be evicted" if e.cutoff is None else f"{e.cutoff:.4g}, {CUTOFF}"
    facts = {
        "rank": f"{e.rank:,} of {counted(e.known, 'known video')}; the edge holds {e.held:,}",
        "priority": f"{e.priority:.4g} {priority_unit(e)}{_horizon_text(e)}",
        "cut-off": cutoff,
        f"{demand(e)}s": f"{e.requests:,} at this edge",
    }
    if e.held_parts is not None:
        facts["holds"] = holdings(e)
    if e.worth is not None:
        facts["worth"] = f"{e.worth:.3g}, {WORTH}"
    if e.reach is not None:
        facts["reach"] = _reach_text(e.reach)
    if e.stretches is not None:
        facts["keeps"] = _stretches_text(e.stretches).replace("\n", "\n" + " " * 11)
    elif e.reach is not None and e.cached:
        facts["keeps"] = "not known: the decisions topic has no `contents` from before this time"
    lines = [
        standing_in_words(standing, now, why),
        "",
        f"The model's figures, as of {moment_text(e.time, now)}:",
        *(f"{name:<11}{fact}" for name, fact in facts.items()),
        "",
        f"intensity: the {demand(e)}s per hour that are expected now",
        *(f"  {name:<16}{value:>+12.5f}  {TERMS.get(name, '')}" for name, value in e.parts.items()),
        f"  {'total':<16}{e.intensity:>12.5f}",
    ]
    return "\n".join(map(str.rstrip, lines))


def standing_in_words(s: Standing, now: float | None, why: list[str]) -> str:
    status = "cached" if s.cached else "not cached"
    lines = [f"{s.video!r} is {status} at edge {s.edge!r}, as of {moment_text(s.time, now)}."]
    if s.since is not None:
        lines.append(f"It was {'admitted' if s.cached else 'evicted'} at {time_text(s.since)}.")
    lines += why
    if s.cached and s.part is not None and not s.keeps_part:
        lines.append(f"The part {s.part!r} is not kept: too few viewers are expected to get to it.")
    if s.suspension is not None:
        lines.append(f"The agent is suspended ({printable(s.suspension)}), so nginx alone decides.")
    return "\n".join(lines)


def moment_text(time: float, now: float | None) -> str:
    age = "" if now is None else f" ({duration_text(max(now - time, 0))} ago)"
    return time_text(time) + age


def listing_in_words(listing: Listing, now: float | None = None) -> str:
    e = listing.top[0]
    groups = {
        "Top videos": listing.top,
        "Weakest cached: the next to be evicted": listing.weakest_cached,
        "Strongest not cached: each comes in when requested, if above the cut-off": (
            listing.strongest_not_cached
        ),
    }
    header = ["rank", "priority", f"{demand(e)}s", "cached" if e.held_parts is None else "holds"]
    header += ["video", "why"]
    tables = {title: [header, *map(_cells, videos)] for title, videos in groups.items() if videos}
    widths = [max(len(r[n]) for t in tables.values() for r in t) for n in range(len(header))]
    cutoff = "" if e.cutoff is None else f" The cut-off is {e.cutoff:.4g}."
    lines = [
        f"Edge {e.edge!r} holds {e.held:,} of {counted(e.known, 'known video')}, "
        f"as of {moment_text(e.time, now)}.{cutoff}"
    ]
    for title, table in tables.items():
        lines += ["", title, *(_aligned(row, widths) for row in table)]
    return "\n".join([*lines, "", *(f"{term:<17}{text}" for term, text in terms(e).items())])


def terms(e: Explanation) -> dict[str, str]:
    """Say in a few words what each term of a listing means."""
    return {
        "priority": f"{priority_unit(e)}{_horizon_text(e)}; the highest are cached",
        **({} if e.worth is None else {"worth": WORTH}),
        "cut-off": CUTOFF,
        "why": f"where the {demand(e)}s that are expected now come from:",
        **{name: TERMS[name] for name in e.parts if name in TERMS},
    }


def reason(e: Explanation) -> str:
    """List the intensity's main components, as shares of the sum of the positive ones."""
    raised = sum(value for value in e.parts.values() if value > 0)
    shares = sorted(
        ((value / (raised or 1), name) for name, value in e.parts.items()), reverse=True
    )
    notable = [f"{name} {share:.0%}" for share, name in shares if abs(share) >= NOTABLE_SHARE]
    if e.worth is not None and abs(e.worth - 1) >= NOTABLE_SHARE:
        notable.append(f"worth ×{e.worth:.3g}")
    if e.pinned_until is not None:
        notable.insert(0, f"pinned until {time_text(e.pinned_until)}")
    return ", ".join(notable) or "nothing is expected"


def holdings(e: Explanation) -> str:
    if not (e.cached and e.held_parts):
        return "nothing"
    return f"{size_text(e.held_bytes or 0)} in {counted(e.held_parts, 'part')}"


def demand(e: Explanation) -> str:
    """Return the word for what the model counts: a request, or under --parts a viewing."""
    return "request" if e.held_parts is None else "viewing"


def priority_unit(e: Explanation) -> str:
    if e.worth is not None and e.size_power == 0:
        return "viewings per hour × worth"
    return UNITS[e.size_power]


def _horizon_text(e: Explanation) -> str:
    return f", over the next {duration_text(e.horizon_hours * HOUR)}" if e.horizon_hours else ""


def _reach_text(reach: dict[int, int]) -> str:
    shares = [f"{percent}% to {position:,}" for percent, position in reach.items() if percent]
    shares += [f"the furthest to {reach[0]:,}"] if 0 in reach else []
    return "how far viewings get, by position: " + ", ".join(shares)


def _stretches_text(stretches: dict[str, list[int]]) -> str:
    """Give a line for each rendition that is named, and one for the rest."""
    lines = []
    for rendition, bounds in sorted(stretches.items()):
        spans = [_span_text(*span) for span in spans_of(bounds)]
        lines.append(f"{printable(rendition)}: {', '.join(spans) or 'nothing'}")
    return "\n".join(
        [*lines, "any other part that is fetched" if lines else "every part that is fetched"]
    )


def _span_text(first: int, last: int | None) -> str:
    if last is None:
        return f"from {first:,} on" if first else "all"
    return f"{first:,}" if first == last else f"{first:,} to {last:,}"


def _why(e: Explanation) -> str:
    """Say in an operator's words what is expected of the video, and how that compares."""
    if e.pinned_until is not None:
        effect = "so it stays whatever the demand" if e.cached else "but it does not fit"
        return f"It is pinned until {time_text(e.pinned_until)}, {effect}."
    if e.expected >= 1.5:
        expected = f"About {e.expected:,.0f} {demand(e)}s an hour are expected"
    elif e.expected > 1e-4:
        expected = f"About one {demand(e)} in {duration_text(HOUR / e.expected)} is expected"
    else:
        expected = f"Hardly any {demand(e)} is expected"
    own, others = e.parts.get("own requests", 0), e.parts.get("other edges", 0)
    source = "mostly for its demand at other edges" if others > own else None
    source = source or f"after {counted(e.requests, demand(e))} here"
    per_byte = " for its size" * (e.size_power < 0)
    return (
        f"{expected}, {source}.\n"
        f"That ranks it {e.rank:,} of {e.known:,}{per_byte}, and the edge holds {e.held:,}."
    )


def _rank_note(e: Explanation) -> list[str]:
    """Return a note if the video's rank and its presence in the cache seem to disagree."""
    if e.pinned_until is not None:
        return []
    if e.cached and e.rank > e.held:
        return ["Videos that outrank it will take its place once they are requested or prefetched."]
    if not e.cached and e.cutoff is not None and e.priority > e.cutoff:
        return [
            "It outranks a cached video, so it can come in when it is requested or prefetched.",
            "Under --min-uses or --write-budget it must also be worth the write.",
        ]
    return []


def _cells(e: Explanation) -> list[str]:
    held = ("yes" if e.cached else "no") if e.held_parts is None else holdings(e)
    return [
        f"{e.rank:,}",
        f"{e.priority:.4g}",
        f"{e.requests:,}",
        held,
        printable(e.video),
        reason(e),
    ]


def _aligned(cells: list[str], widths: Iterable[int]) -> str:
    """Right-align the three numbers. A very long id does not widen the other rows."""
    padded = [
        cell.rjust(width) if n < 3 else cell.ljust(min(width, 40))
        for n, (cell, width) in enumerate(zip(cells, widths, strict=True))
    ]
    return "  ".join(["", *padded]).rstrip()
