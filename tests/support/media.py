"""Real HLS, DASH and MP4, made by ffmpeg, and nginx as their origin."""

import shutil
import subprocess
from collections import Counter

FFMPEG = shutil.which("ffmpeg")
SOURCE = "-f lavfi -i testsrc2=size=160x90:rate=10:duration=4 -f lavfi -i sine=duration=4"
H264 = "-c:v libx264 -preset ultrafast -g 10 -pix_fmt yuv420p -c:a aac -b:a 24k"
TWO_SIZES = "-map 0:v -map 0:v -map 1:a -b:v:0 50k -b:v:1 200k"
HLS = "-f hls -hls_time 1 -hls_playlist_type vod -hls_segment_type fmp4"
MASTER = "-master_pl_name index.m3u8 -var_stream_map"
STREAMS = "v:0,agroup:a,name:low v:1,agroup:a,name:high a:0,agroup:a,name:sound"
DASH = "-f dash -seg_duration 1 -adaptation_sets"
SETS = "id=0,streams=v id=1,streams=a"
FORMS = {
    "vod/2024/show": [*f"{TWO_SIZES} {HLS} {MASTER}".split(), STREAMS, "%v/media.m3u8"],
    "vod/2024/single": f"{HLS} -hls_flags single_file index.m3u8".split(),
    "dash/film": [*f"{TWO_SIZES} {DASH}".split(), SETS, "index.mpd"],
    "dash/joined": [*f"{TWO_SIZES} -single_file 1 {DASH}".split(), SETS, "index.mpd"],
}

ORIGIN = """
log_format origin '$server_port $request_uri $body_bytes_sent';
server {{
    {listen}
    root {root};
    access_log {log} origin;
    add_header Access-Control-Allow-Origin $http_origin always;
    add_header Vary Origin always;
    {rules}
}}
"""


def make_media(root):
    for place, flags in FORMS.items():
        (root / place).mkdir(parents=True)
        command = [FFMPEG, "-v", "error", *SOURCE.split(), *H264.split(), *flags]
        subprocess.run(command, cwd=root / place, check=True, stdin=subprocess.DEVNULL)


def play(url, *flags):
    """Fetch and decode a stream with ffmpeg. Return a checksum per frame of its first picture."""
    command = [FFMPEG, "-v", "error", "-xerror", *flags, "-i", url, "-map", "0:v:0"]
    printed = subprocess.check_output([*command, "-f", "framecrc", "-"], stdin=subprocess.DEVNULL)
    return [line.split()[-1] for line in printed.splitlines() if not line.startswith(b"#")]


class StaticOrigin:
    """A server for nginx, with a port per cache, so that its log tells them apart."""

    def __init__(self, root, log, ports, rules=""):
        self._log = log
        listen = " ".join(f"listen 127.0.0.1:{port};" for port in ports)
        self.config = ORIGIN.format(listen=listen, root=root, log=log, rules=rules)

    def sent(self, port):
        """The bytes of each URL."""
        sent = Counter()
        for own, target, size in map(str.split, self._log.read_text().splitlines()):
            if int(own) == port:
                sent[target] += int(size)
        return sent
