"""One nginx with its configuration, and whether our settings and lines still fit it."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from pipeline.common.units import counted
from pipeline.edge.agent.backend import Check
from pipeline.edge.backends.nginx.site import NginxSite
from pipeline.errors import HrsError
from pipeline.setup import review
from pipeline.setup.directives import Configuration
from pipeline.setup.master import Nginx
from pipeline.setup.nginx_lines import OperatorEdits
from pipeline.setup.settings_file import min_uses_of
from pipeline.setup.survey import CachePath, CachingBlock, Survey


class Server:
    def __init__(self, nginx: Nginx) -> None:
        self.nginx, self.configuration = nginx, Configuration(nginx.conf)
        self.survey = Survey(self.configuration.root, nginx.prefix)
        self.default_log = nginx.built_with("http-log-path", "logs/access.log")

    def blocks_on(self, zones: Sequence[CachePath]) -> list[CachingBlock]:
        names = {zone.name for zone in zones}
        return [block for block in self.survey.blocks if names & {*block.zones}]

    def zones_named(self, text: str) -> list[CachePath]:
        """Read --cache-zone."""
        names = [name.partition(":")[0].strip() for name in text.split(",")]
        used = {name for block in self.survey.blocks for name in block.zones}
        for name in {*names} - used:
            raise HrsError(
                f"no location of {self.nginx.conf} caches in the zone {name!r}; "
                f"those in use are: {', '.join(sorted(used)) or 'none'}"
            )
        return [self.survey.zones[name] for name in dict.fromkeys(names)]

    def edits(self, zones: Sequence[CachePath], log: Path) -> OperatorEdits:
        return OperatorEdits(self.survey, self.blocks_on(zones), log, self.default_log)

    def review(self, zones: Sequence[CachePath], edits: OperatorEdits) -> Iterator[Check]:
        for zone in zones:
            yield from review.of_zone(zone)
        yield from review.of_blocks(self.blocks_on(zones))
        for block, why in edits.refused.items():
            yield Check("FIX", "location", f"{block} cannot be given our log: {why}")

    def check(self, site: NginxSite) -> Iterator[Check]:
        """Check that the configuration is as `hrs setup --apply` would leave it."""
        zones = self.zones_named(site.settings.cache_zone)
        edits = self.edits(zones, site.access_log)
        found = [check for check in self.review(zones, edits) if check.result != "ok"]
        for block, (edit, *_) in edits.by_block.items():
            present = ((made.start, made.text.split()) for made in block.block.source.insertions)
            if (edit.edit.start, edit.edit.text.split()) not in present:
                why = "does not write our log as it should, so its requests are missed or misread"
                found.append(Check("FIX", "location", f"{block} {why}: run `hrs setup --apply`"))
        found += self.compare(zones, site)
        yield from found
        if not any(check.result == "FIX" for check in found):
            count = counted(len(edits.by_block), "location")
            yield Check("ok", "config", f"{self.nginx.conf} fits the settings, and logs {count}")

    def compare(self, zones: Sequence[CachePath], site: NginxSite) -> Iterator[Check]:
        """Compare the settings with what nginx says."""
        uses, own_uses = min_uses_of(self.blocks_on(zones)), site.settings.min_uses
        pairs: list[tuple[str, object, object]] = []
        for ours, theirs in zip(site.zones, zones, strict=False):
            pairs.append((f"the folder of {ours.name}", theirs.folder, ours.folder))
            pairs.append((f"the size of {ours.name}'s keys_zone", theirs.memory, ours.memory))
            pairs.append((f"the max_size of {ours.name}", theirs.size("max_size"), ours.max_size))
        pairs.append(
            ("proxy_cache_min_uses", own_uses if own_uses in uses else max(uses), own_uses)
        )
        for name, true, own in pairs:
            if true and own and own != true:
                advice = "run `hrs setup --apply`, with no value of your own for it in hrs.toml"
                yield Check("FIX", "settings", f"{name} is {true}, but we have {own}: {advice}")
        if len(uses) > 1:
            text = f"locations differ in proxy_cache_min_uses, and the job takes {own_uses} for all"
            yield Check("?", "min_uses", f"{text}. For a true saving, give all videos the same")
