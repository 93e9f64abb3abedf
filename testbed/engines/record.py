"""After a run: scores it, writes its remaining files, and makes its record."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from testbed.assessment import call, feedback, live, scoring
from testbed.assessment.experience import Basis, ClientRun, Experience, experience_of
from testbed.assessment.ladder import Rung
from testbed.assessment.outcome import LinkRecord, outcome_of
from testbed.assessment.viewing import Viewing
from testbed.engines import fairness
from testbed.engines.host_stalls import Symptoms, host_stalls, spells_of
from testbed.engines.job import Evidence, Job
from testbed.engines.link_log import LinkLog, Window
from testbed.engines.symptoms import symptoms_of
from testbed.engines.verdict import LATE_SHARE_LIMIT, LEAST_BUFFER_S, SpoiltError, late_share_limit, problems_of
from testbed.media.clip import Index
from testbed.network.lateness import Lateness
from testbed.network.topology import ROUTER
from testbed.quality import qoe
from testbed.results.events import read_events
from testbed.results.outcomes import Outcome
from testbed.results.problems import Problem, problem_of
from testbed.results.rows import LinkStretch, Throughput
from testbed.results.run import Measures, RunRecord
from testbed.scenario.endpoints import Client
from testbed.scenario.models import PLAYBACK_MODELS
from testbed.scenario.protocols import CALLS, HTTP3
from testbed.scenario.schema import BOTTLENECK, Settings
from testbed.scenario.timeline import impaired_windows


def conclude(job: Job, evidence: Evidence) -> RunRecord:
    settings, folder, router = job.plan.settings, job.folder, evidence.router
    log = LinkLog(settings, evidence)
    windows = list(log.windows())
    seconds = list(log.seconds())
    throughput = list(fairness.throughput_rows(evidence))
    folder.write_link(seconds)
    folder.write_throughput(throughput)
    failures, indexes = list(evidence.failures), _indexes(job)
    rungs = list(map(Rung, (index.recipe for index in indexes), job.clips))
    sessions = {
        client.name: ClientRun(
            job.plan.name, settings, client, folder.host(client.name), rungs, _impaired(job, client.name)
        )
        for client in settings.clients
        if client.is_scored
    }
    viewings = {name: session.viewing() for name, session in sessions.items()}
    measured = {name: _measure(job, session, viewings[name]) for name, session in sessions.items()}
    scores_later = any(_scores_later(job, session, viewings[name]) for name, session in sessions.items())
    experiences = {} if scores_later else {name: _score(s, viewings[name]) for name, s in sessions.items()}
    warnings = list(evidence.warnings)
    for name, viewing in viewings.items():
        warnings += _warnings(sessions[name], viewing, experiences.get(name))
        failures += [Problem(t.kind, t.cause).about(name) for t in viewing.troubles if t.refused]
    failures += _other_versions(settings, evidence)
    spans = fairness.active_spans(
        settings, evidence, {name: (v.failure or v.end).time_s for name, v in viewings.items()}
    )
    jain = fairness.fairness(evidence, spans)
    clients: dict[str, Measures] = {}
    for name in (client.name for client in settings.clients):
        measures: Measures = {"exit_status": evidence.commands.get(name, {}).get("exit_status")}
        if not failures:
            measures |= experiences[name].measures if name in experiences else {}
            measures |= measured.get(name, {})
            measures |= {"throughput_kbps": fairness.throughput_kbps(evidence, name, spans[name]), "fairness": jain}
        clients[name] = scoring.rounded(measures)
    outcomes = _outcomes(settings, viewings, seconds, throughput)
    problems = failures + _host_problems(job, evidence, windows, viewings, outcomes)
    lateness = {ROUTER: router.lateness, **evidence.lateness}
    record = RunRecord(
        **_identity(job, indexes),
        status="failed" if failures else "done",
        valid=True,
        problems=[],
        duration_s=max([evidence.end_s, *(v.end.time_s for v in viewings.values() if v.failure)]),
        clients=clients,
        freezes={name: [(f.start_s, f.end_s) for f in viewing.freezes] for name, viewing in viewings.items()},
        outcomes={} if failures else {name: asdict(outcome) for name, outcome in outcomes.items()},
        models=[name for name in settings.models if name in PLAYBACK_MODELS],
        players={
            c.name: {
                "player": evidence.programs.get(c.name, c.player),
                **_way(settings, c, viewings[c.name]),
                **({"http": ", ".join(used)} if (used := evidence.http.get(c.name)) else {}),
                "feedback": c.channel,
                "feedback_score": "vsqm" if c.over_http else c.feedback_score,
                "impaired_s": _impaired(job, c.name),
                **(experiences[c.name].notes if c.name in experiences else {}),
            }
            for c in settings.clients
            if c.is_scored
        },
        impaired_s=_impaired(job, *(client.name for client in settings.clients)),
        started_unix_s=evidence.started_unix_s,
        congestion_control=evidence.congestion_control,
        addresses=evidence.addresses,
        commands=evidence.commands,
        timers={role: _timers(role, late, evidence) for role, late in lateness.items() if late},
        router={
            "frames_lost": router.frames_lost,
            "largest_frame_bytes": router.largest_frame_bytes,
            "busy": router.busy and round(router.busy, 3),
        },
        windows=[window.to_json() for window in windows if not window.whole],
        score_version=None if scores_later else qoe.VERSION,
    )
    return record.with_problems(problems).with_warnings(warnings)


def _outcomes(
    settings: Settings, viewings: dict[str, Viewing], seconds: Sequence[LinkStretch], throughput: Sequence[Throughput]
) -> dict[str, Outcome]:
    outcomes = {}
    for client in settings.clients:
        if viewing := viewings.get(client.name):
            crossed = [second for second in seconds if second.link in (BOTTLENECK, client.name)]
            received = [row for row in throughput if row.host == client.name]
            outcomes[client.name] = outcome_of(viewing, LinkRecord(crossed, received), viewing.buffer_s(client))
    return outcomes


def _symptoms(job: Job, viewings: Mapping[str, Viewing], outcomes: Mapping[str, Outcome]) -> dict[str, Symptoms | None]:
    """By client, with None for one that is not scored."""
    settings = job.plan.settings
    symptoms: dict[str, Symptoms | None] = {}
    for client in settings.clients:
        name = client.name
        if client.is_scored:
            events = list(read_events(job.folder.host(name).events)) if client.over_http else []
            symptoms[name] = symptoms_of(settings, client, viewings[name], outcomes[name], events)
        else:
            symptoms[name] = None
    return symptoms


def _host_problems(
    job: Job,
    evidence: Evidence,
    windows: Sequence[Window],
    viewings: Mapping[str, Viewing],
    outcomes: Mapping[str, Outcome],
) -> list[Problem]:
    settings = job.plan.settings
    share_limit = late_share_limit(settings)
    # Only its session tells that a page made a call, or that a user's own stream was live or barely buffered.
    if any(viewing.call or viewing.behind for viewing in viewings.values()):
        share_limit = LATE_SHARE_LIMIT
    is_foreign = settings.server.is_foreign or settings.server.outside
    symptoms = _symptoms(job, viewings, outcomes) if is_foreign or any(evidence.cpu_samples.values()) else {}
    if is_foreign and any(seen and seen.reach_s < LEAST_BUFFER_S for seen in symptoms.values()):
        share_limit = LATE_SHARE_LIMIT
    return problems_of(evidence, windows, share_limit) + host_stalls(evidence.cpu_samples, symptoms, evidence.end_s)


def _way(settings: Settings, client: Client, viewing: Viewing) -> dict[str, str | None]:
    if viewing.call:
        return {"protocol": CALLS[0], "transport": viewing.call.transport}
    carrier = "quic" if settings.server.http == HTTP3 and client.opens_url else client.carrier
    return {
        "protocol": settings.server.protocol if client.opens_url or not client.page else None,
        "transport": None if client.command and not settings.server.row.manifest else carrier,
    }


def _other_versions(settings: Settings, evidence: Evidence) -> Iterator[Problem]:
    """A link that drops frames may keep every request from the origin, and that is a result."""
    asked, ways = settings.server.http, [lane for link in evidence.router.tallies.values() for lane in link.values()]
    dropped = any(t.lost + t.overflow + t.corrupted + t.aqm_dropped for lane in ways for t in lane)
    for name in (client.name for client in settings.clients if settings.server.has_tls and client.opens_url):
        if others := [version for version in evidence.http.get(name, ()) if version != asked]:
            yield Problem("http_version", f"{name}: it used HTTP/{others[0]}, and HTTP/{asked} was asked for")
        elif not (evidence.http.get(name) or dropped):
            text = f"{name}: no request of its reached the origin over HTTP/{asked}, though the link lost nothing"
            yield Problem("http_version", text)


def record_of_error(job: Job, error: Exception) -> RunRecord:
    """A try that was ended early is invalid, and has not failed."""
    record = failed_record(job, problem_of(error))
    return replace(record, status="done") if isinstance(error, SpoiltError) else record


def failed_record(job: Job, problem: Problem) -> RunRecord:
    settings = job.plan.settings
    clients: dict[str, Measures] = {client.name: {} for client in settings.clients}
    try:
        identity = _identity(job, _indexes(job))
    except OSError:
        identity = _identity(job, [])
    record = RunRecord(**identity, status="failed", valid=False, problems=[], duration_s=0.0, clients=clients)
    return record.with_problems([problem])


def _measure(job: Job, session: ClientRun, viewing: Viewing) -> Measures:
    """Write the client's series by the scenario's `models`, and give all its measures but those of `qoe`."""
    settings, client, files, impaired = session.settings, session.client, session.files, session.impaired_s
    if not settings.serves and not files.has_call:
        files.write_received([], [])
    traces = scoring.traces_of(viewing, settings, client, settings.models)
    files.add_scores(traces)
    measures = scoring.measures_of(viewing, client, impaired)
    measures |= scoring.course_measures(viewing, settings, client)
    measures |= scoring.model_means(traces)
    if viewing.call:
        measures |= call.measures_of(viewing, job.folder, client.name, impaired)
    elif viewing.behind:
        measures |= live.measures_of(viewing)
        files.write_latency(viewing.behind)
    heard = files.feedback() if client.feedback_score == "fluidity" else []
    return measures | {"feedback_delay_s": feedback.feedback_delay_s(viewing, heard)}


def _scores_later(job: Job, session: ClientRun, viewing: Viewing) -> bool:
    """Whether `mos` is left to the runner, until all runs are over.

    Decoding could disturb the real-time runs under way. Transcoded frames are set against the source video, which a
    cluster's worker does not have.
    """
    return session.needs_decoding(viewing) and (job.engine != "virtual" or session.is_transcoded)


def _score(session: ClientRun, viewing: Viewing) -> Experience:
    experience = experience_of(session, viewing, Basis.of_scenario(session.settings, session.client))
    experience.write(session.files)
    return experience


def _warnings(session: ClientRun, viewing: Viewing, experience: Experience | None) -> list[Problem]:
    warnings = [Problem(notice.kind, notice.text) for notice in viewing.notices]
    warnings += [Problem(trouble.kind, trouble.cause) for trouble in viewing.troubles if not trouble.refused]
    if experience:
        warnings += experience.warnings
    return scoring.named(warnings, session.settings, session.client)


def _indexes(job: Job) -> list[Index]:
    """In the cache, each names the source as it lay when it was encoded."""
    source = job.plan.settings.media.source
    return [replace(index, recipe=replace(index.recipe, source=source)) for index in map(Index.read, job.clips)]


def _identity(job: Job, indexes: Sequence[Index]) -> dict[str, Any]:
    plan = job.plan
    clips = [{"recipe": asdict(index.recipe), "sha256": index.sha256} for index in indexes]
    media = clips[0] | ({"lower_rungs": clips[1:]} if clips[1:] else {}) if clips else None
    own = {"run": plan.name, "values": plan.condition.values, "repeat": plan.repeat, "seed": plan.seed}
    return own | {"engine": job.engine, "media": media}


def _impaired(job: Job, *clients: str) -> list[tuple[float, float]]:
    links = job.plan.settings.timelines()
    return impaired_windows([line for link in (BOTTLENECK, *clients) for line in links.get(link, {}).values()])


def _timers(role: str, lateness: Lateness, evidence: Evidence) -> dict[str, Any]:
    spells = spells_of(role, evidence.cpu_samples.get(role, ()), evidence.end_s)
    return {
        "late_max_ms": round(max(lateness.by_second.values(), default=0.0) * 1000, 3),
        **({"excused_max_ms": round(max(lateness.excused.values()) * 1000, 3)} if lateness.excused else {}),
        "packets": lateness.packets,
        "packets_over_10ms_late": lateness.packets_late,
        "packet_late_mean_ms": round(lateness.packets_total_s / lateness.packets * 1000, 3)
        if lateness.packets
        else None,
        "cpu_s": evidence.cpu_s.get(role),
        "held_up_s": round(sum(spell.lost_s for spell in spells), 3),
    }
