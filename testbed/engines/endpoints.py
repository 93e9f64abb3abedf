"""Makes a run's server, players and sources, the same way for the live and the virtual engines."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from testbed.engines.job import Job
from testbed.engines.user_code.classes import UserPolicies, UserRule
from testbed.inputs.fields import Plugin
from testbed.media.clip import Clip
from testbed.results.run import RunFolder
from testbed.scenario.endpoints import Client
from testbed.scenario.plan import RunPlan, derive_seed
from testbed.scenario.schema import Settings
from testbed.streaming.cross_traffic import UdpSource
from testbed.streaming.http.abr import RULES, Rule
from testbed.streaming.player.player import Player
from testbed.streaming.server.feeds import Source
from testbed.streaming.server.policies import POLICIES, MakePolicy
from testbed.streaming.server.server import Offering, RtspServer
from testbed.streaming.server.tracks import tracks_of


def make_offering(settings: Settings, clips: Sequence[Path], live: bool, policy: MakePolicy | None = None) -> Offering:
    transcoder = None
    if settings.server.adaptation == "transcode" or "pli" in settings.repairs:
        from testbed.media.transcoding import Transcoder

        transcoder = partial(Transcoder, ahead=live)
    source = Source(list(map(Clip, clips)), settings.server.adaptation, settings.rates_bps, transcoder)
    policy = policy or _built_in_policy(settings)
    return Offering(tracks_of(source, settings.repairs), settings.server.pacing, settings.reduced_rtcp, policy)


def open_offering(job: Job, stack: ExitStack) -> Offering:
    """With the user's own policy, if there is one. Its processes end with `stack`."""
    settings = job.plan.settings
    is_own = settings.server.adaptation != "none" and isinstance(settings.server.policy, Plugin)
    policy = UserPolicies(job, stack) if is_own else None
    return make_offering(settings, job.clips, job.engine != "virtual", policy)


def _built_in_policy(settings: Settings) -> MakePolicy | None:
    policy = settings.server.policy
    return POLICIES[policy] if settings.server.adaptation != "none" and isinstance(policy, str) else None


def open_rule(job: Job, client: Client, stack: ExitStack) -> Rule | None:
    """The client's rule. The process of a user's own ends with `stack`."""
    return UserRule(job, client.name, stack) if isinstance(client.rule, Plugin) else rule_of(client)


def rule_of(client: Client) -> Rule | None:
    """The client's built-in rule, or None for a pinned rung."""
    return RULES[client.rule]() if isinstance(client.rule, str) and client.rule in RULES else None


def write_received(server: RtspServer, plan: RunPlan, addresses: Mapping[str, str], folder: RunFolder) -> None:
    """Like the captures, the logs end with the run."""
    settings = plan.settings

    def during(rows: list[Any]) -> list[Any]:
        return [row for row in rows if row.time_s < settings.duration_s]

    for client in settings.clients:
        heard, files = server.heard[addresses[client.name]], folder.host(client.name, create=True)
        files.write_received(during(heard.feedback), during(heard.receptions))
        if heard.metrics:
            files.write_metrics(during(heard.metrics))
        if settings.server.adaptation != "none" or len(heard.adaptations) > 1:
            files.write_adaptations(during(heard.adaptations))


def make_player(plan: RunPlan, client: Client, url: str, decode_all: bool = False) -> Player:
    """It decodes only where that decides what is shown, its size, or the score that is sent back."""
    settings, seed = plan.settings, derive_seed(plan.seed, "player", client.name)
    sizes = {rung.size for rung in settings.ladder} if settings.server.adaptation == "switch" else ()
    decoding = decode_all or settings.server.is_foreign or client.on_loss == "conceal" or len(sizes) > 1
    if not decoding and client.feedback_score == "fluidity":
        return Player(settings, client, url, seed, None)
    from testbed.media.decoding import Decoder
    from testbed.media.examining import BlockinessMeter

    if client.feedback_score == "fluidity":
        return Player(settings, client, url, seed, Decoder)
    meter = BlockinessMeter()
    return Player(settings, client, url, seed, partial(Decoder, on_frame=meter.see), meter.take)


def make_source(plan: RunPlan, name: str, target: str) -> UdpSource:
    flow = plan.settings.flows[name]
    end_s = min(flow.end_s or plan.settings.duration_s, plan.settings.duration_s)
    return UdpSource(target, flow.rate_bps or 0.0, flow.start_s, end_s, derive_seed(plan.seed, "flow", name))
