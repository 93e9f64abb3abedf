"""The parsers of files that people write, with inputs to start from."""

import json
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

from testbed.assessment.models import find_model
from testbed.campaign.schema import load_campaign
from testbed.errors import InputError, InputWarning
from testbed.lab.inventory import load_inventory
from testbed.results.playbacks import read_playbacks
from testbed.results.ratings import as_mos, read_rated_videos
from testbed.scenario import trace_formats
from testbed.scenario.loading import load_scenario
from testbed.scenario.models import PLAYBACK_MODELS
from testbed.scenario.trace import Hints, mean_bps
from testbed.study import analysis, plan
from testbed.study.loading import load_study
from testbed.study.votes import read_votes

ROOT = Path(__file__).parents[2]


def from_file(read):
    def target(data):
        with tempfile.NamedTemporaryFile() as file, warnings.catch_warnings(), suppress(InputError):
            warnings.simplefilter("ignore", InputWarning)
            file.write(data)
            file.flush()
            read(Path(file.name))

    return target


_TRACE_HINTS = (
    Hints(),
    Hints(rate_unit="cumulative bytes", time_unit="ms", gaps="skip"),
    Hints(rate_unit="bytes per row", time_column="1", gaps="zero"),
    Hints(rate_column="2", interval_s=1.0, gaps="hold"),
)


def _trace(path):
    for hints in _TRACE_HINTS:
        with suppress(InputError):
            down = trace_formats._read(path, hints).down
            json.dumps(
                [mean_bps(down), down.time_of(1e6), down.bytes_before(5.0), down.latency_at(1)[0]], allow_nan=False
            )


def _scores(path):
    for playback, _ in read_playbacks(path):
        if playback.length_s + sum(stall.duration_s for stall in playback.stalls) < 300:
            assert all(1 <= find_model(name).whole(playback)[1] <= 5 for name in PLAYBACK_MODELS)


def _ratings(path):
    ratings = [video.rating for video in read_rated_videos(path)]
    assert all(1 <= mos <= 5 for mos in as_mos(ratings, None, path))


def _other_yaml(path):
    for load in (load_inventory, load_campaign, lambda path: plan.steps_of(load_study(path), 1)):
        with suppress(InputError):
            load(path)


def _files(*patterns):
    return [path.read_bytes() for pattern in patterns for path in sorted(ROOT.glob(pattern))]


TARGETS = {
    "scenario": (from_file(load_scenario), lambda: _files("scenarios/*.yaml")),
    "other-yaml": (from_file(_other_yaml), lambda: _files("inventory.yaml", "scenarios/*/*.yaml")),
    "trace": (
        from_file(_trace),
        lambda: [
            b"1\n2\n2\n9\n",
            b'Title\n"time_ms";"kbit/s"\n0;1,5\n2000;3\n',
            b"1 2 3.5 4.5 900 1000\n2 1002 3.5 4.5 900 1000\n",
            b"chunk_start,chunk_end,duration,MB\n31 Jan 2020 10:00 PM CET,20200131T235959Z,0:30,5\n",
            b"time,mbps\n" + b"".join(b"%d,4\n" % second for second in (*range(10), 900)),
            b"run,date,time,rx_bytes,UL kBps\n1,1/2/20,11:59:59 PM,9,1\n1,2/2/20,00:00:01,,2\nMean,1\n",
            b"# start, end, rate (Mbit/s)\n0 s,1 s,4 kbit/s\n1,2,5\n",
            b'{"intervals":[{"sum":{"start":0,"end":1,"bits_per_second":4e6,"omitted":false}}]}',
            b"[SUM]  0.00-1.00  sec  9 KBytes  4.0 Mbits/sec\n20200101100001,a,1,b,2,3,0.0-1.0,9,400\n",
            b'[{"title":"a","download":625000,"upload":9,"latency":150,"packetLoss":1}]',
            b"timeMs,throughputKbps\n2020-01-01T10:00:00Z,5\n2020-01-01T10:00:01.5+01:00,6\n",
            b'[{"duration_ms": 900, "bandwidth_kbps": 50, "latency_ms": 20}]',
            b"Timestamp,DL_bitrate,UL_bitrate\n2018.01.27_13.58.29,900,-\n2018.01.27_13.58.39,5,2\n",
        ],
    ),
    "playback": (from_file(_scores), lambda: _files("tests/results/stored/af12627/results/runs/*/*/playback.json")),
    "ratings": (from_file(_ratings), lambda: [f"Title\nvideo;MOS;src\n{__file__};3,5;a\nx;;\nMean;3;\n".encode()]),
    "votes": (
        from_file(lambda path: json.dumps(analysis.analyse(read_votes(str(path)), True), allow_nan=False)),
        lambda: [
            b"subject,source,condition,reference,quality,content_vote,model_a\na,s,x,1,5,2,4\na,s,y,0,2,1,3\nb,s,y,0,3,,3\n",
            b'stimulus;a;b;c\n"x";1;2,5;3\ny;4;;5\nz;2;2;1\n',
            b"image,c1,c2,c3,c4,c5,c_total,MOS\na,0,0,0,1,1,2,4.5\nb,1,1,0,0,0,2,1.5\n",
            b"pvs_id,context,lab,workerId,rating,training\na,pc,1,S1,Good,0\na,tv,1,S1,Bad,0\na,tv,2,S1,2 - Poor,1\n",
            b"a.mp4,4,5,-9999\nb.mp4,1,2,3\nTotal,5,7,3\n",
            b"Title\nsubject,clip,Rating (0-10),valid,invalid_reason\n1,a,4,true,\n2,a,0,false,link: late\n",
            b"user,age,a,b,MOS\nx,30,80,20.5,50\ny,41,70,0,35\n",
            b'{"dis_videos":[{"path":"a","os":[4,5]},{"path":"b","os":{"x":1}}]}',
        ],
    ),
}
