"""Samples whether an agent's programs get the CPU, from the scheduler's statistics in /proc."""

import os
import re
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from testbed.engines.host_stalls import PAUSED, STARVED, STOPPED, CpuSample
from testbed.network.clock import Clock

_PERIOD_S = 0.1
# A program with very many threads is sampled less often, so that sampling takes at most this share of a core.
_MOST_CPU_SHARE = 0.03
# A sample in which threads waited for less than this share of the time is not kept.
_LEAST_WAIT_SHARE = 0.1
_LEAST_PAUSE_S = 0.03
_CHROMIUM_PART = re.compile(rb"--utility-sub-type=[\w.]*?(\w+)(?![\w.])|--type=(?!utility)([\w-]+)")
_TICKS_PER_S = os.sysconf("SC_CLK_TCK")


class TreeUsage(NamedTuple):
    """What the threads of a process tree did between two readings. A process is given by its folder in /proc."""

    ran_s: float
    total_wait_s: float
    longest_wait_s: float
    longest_waiter: str | None
    stopped: str | None


class CpuTimes(NamedTuple):
    """Running totals over the CPUs that this process may use. `stolen_s` went to the hypervisor."""

    cpus: int
    idle_s: float
    nice_s: float
    stolen_s: float
    total_s: float


class ProcessTree:
    """All descendants of this process."""

    def __init__(self) -> None:
        self._last_pid = b""
        self._threads: dict[str, list[str]] = {}
        self._totals_ns: dict[str, tuple[int, int]] = {}
        self.read()

    @property
    def is_empty(self) -> bool:
        return not self._threads

    def read(self) -> TreeUsage:
        """The usage since the last reading. The kernel counts a wait only once the thread has got the CPU."""
        self._find_threads()
        totals_ns = {}
        ran_ns = total_wait_ns = longest_wait_ns = 0
        longest_waiter = stopped = None
        for process, threads in self._threads.items():
            if _read(f"{process}/stat").rpartition(b")")[2].startswith(b" T"):
                stopped = process
            for thread in threads:
                if not (counts := _read(f"{thread}/schedstat").split()):
                    continue
                ran, waited = totals_ns[thread] = int(counts[0]), int(counts[1])
                ran_before, waited_before = self._totals_ns.get(thread, (0, 0))
                ran_ns += ran - ran_before
                total_wait_ns += waited - waited_before
                if waited - waited_before > longest_wait_ns:
                    longest_wait_ns = waited - waited_before
                    longest_waiter = process
        self._totals_ns = totals_ns
        return TreeUsage(ran_ns / 1e9, total_wait_ns / 1e9, longest_wait_ns / 1e9, longest_waiter, stopped)

    def _find_threads(self) -> None:
        """Walking the tree costs more than reading it, so it is done only if a thread or a process was created."""
        last_pid = _read("/proc/loadavg").rpartition(b" ")[2]
        if last_pid and last_pid == self._last_pid:
            return
        self._last_pid = last_pid
        found = {}
        unvisited = _children(_threads_of("/proc/self"))
        while unvisited:
            process = unvisited.pop()
            found[process] = _threads_of(process)
            unvisited += _children(found[process])
        # A walk can miss a process while its parent ends, and its whole past would then count as new.
        for process in self._threads.keys() - found.keys():
            if threads := _threads_of(process):
                found[process] = threads
        self._threads = found


class CpuSampler:
    """A background thread that notes when this agent's programs were stopped, or waited for the CPU."""

    def __init__(self) -> None:
        self._samples: list[CpuSample] = []
        self._finished = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self, clock: Clock) -> None:
        """An agent that has started no program keeps its own timers, and is spared the thread."""
        tree = ProcessTree()
        if not self._thread and not tree.is_empty:
            self._thread = threading.Thread(target=self._run, args=(clock, tree), daemon=True)
            self._thread.start()

    def finish(self) -> list[CpuSample]:
        self._finished.set()
        if self._thread:
            self._thread.join()
        return self._samples

    def _run(self, clock: Clock, tree: ProcessTree) -> None:
        period_s = _PERIOD_S
        start_s = clock.now()
        before = cpu_times()
        agent_before_s = time.process_time()
        is_last = False
        while not is_last:
            is_last = self._finished.wait(period_s)
            began_s = time.thread_time()
            usage = tree.read()
            after = cpu_times()
            end_s = clock.now()
            agent_after_s = time.process_time()
            # While another thread of the agent computes, this one waits for the GIL. That is no pause.
            overslept_s = end_s - start_s - period_s - (agent_after_s - agent_before_s)
            paused_s = max(overslept_s, (after.stolen_s - before.stolen_s) / after.cpus)
            busy_s = after.cpus * (end_s - start_s) - (after.idle_s - before.idle_s)
            if sample := _sample_of(start_s, end_s, usage, paused_s, busy_s):
                self._samples.append(sample)
            start_s = end_s
            before = after
            agent_before_s = agent_after_s
            period_s = max(_PERIOD_S, (time.thread_time() - began_s) / _MOST_CPU_SHARE)


def cpu_times() -> CpuTimes:
    own = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    lines = map(str.split, Path("/proc/stat").read_text().splitlines())
    rows = [words for words in lines if words and words[0] in own]
    columns_s = [sum(int(row[column]) for row in rows) / _TICKS_PER_S for column in range(1, 9)]
    _, nice_s, _, idle_s, disk_s, _, _, stolen_s = columns_s
    return CpuTimes(max(1, len(rows)), idle_s + disk_s, nice_s, stolen_s, sum(columns_s))


def _sample_of(start_s: float, end_s: float, usage: TreeUsage, paused_s: float, busy_s: float) -> CpuSample | None:
    """None if nothing was held up. `busy_s` is the CPU time that the whole machine used."""
    length_s = end_s - start_s
    if usage.stopped:
        return CpuSample(start_s, end_s, STOPPED, _name_of(usage.stopped), length_s, length_s, 1.0)
    if paused_s > max(_LEAST_PAUSE_S, usage.longest_wait_s):
        return CpuSample(start_s, end_s, PAUSED, "", paused_s, max(paused_s, usage.total_wait_s), 1.0)
    if not usage.longest_waiter or usage.total_wait_s < _LEAST_WAIT_SHARE * length_s:
        return None
    others_share = 1 - usage.ran_s / busy_s if busy_s > usage.ran_s else 0.0
    # A wait that is counted now may have begun several samples ago.
    start_s = min(start_s, end_s - usage.longest_wait_s)
    name = _name_of(usage.longest_waiter)
    return CpuSample(start_s, end_s, STARVED, name, usage.longest_wait_s, usage.total_wait_s, others_share)


def _name_of(process: str) -> str:
    """Such as `caddy`, or `chromium (renderer)`."""
    name = _read(f"{process}/comm").decode(errors="replace").strip() or "a process"
    if part := _CHROMIUM_PART.search(_read(f"{process}/cmdline")):
        # Chromium starts some of its processes through /proc/self/exe.
        program = "chromium" if name == "exe" else name
        return f"{program} ({(part[1] or part[2]).decode()})"
    return name


def _threads_of(process: str) -> list[str]:
    with suppress(OSError):
        return [f"{process}/task/{thread}" for thread in os.listdir(f"{process}/task")]  # noqa: PTH208 (it is faster)
    return []


def _children(threads: list[str]) -> list[str]:
    """A browser starts its processes from any thread."""
    return [f"/proc/{int(pid)}" for thread in threads for pid in _read(f"{thread}/children").split()]


def _read(path: str) -> bytes:
    """The first page of a file in /proc, or nothing if its process has ended."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            return os.read(descriptor, 4096)
        finally:
            os.close(descriptor)
    except OSError:
        return b""
