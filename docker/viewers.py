"""Generated viewers for the Compose file: python viewers.py HOST:PORT VIEWINGS

Each picks a video, popular ones more often, and leaves after some of its segments.
"""

import random
import sys
import time
from http.client import HTTPConnection

VIDEOS, SEGMENTS = range(1, 2001), 10
POPULARITY = [1 / rank for rank in VIDEOS]

edge = HTTPConnection(sys.argv[1], timeout=30)
for viewer, video in enumerate(random.choices(VIDEOS, POPULARITY, k=int(sys.argv[2]))):
    for segment in range(random.randint(1, SEGMENTS)):
        edge.request(
            "GET", f"/vod/v{video}/{segment}.ts", headers={"User-Agent": f"viewer {viewer}"}
        )
        edge.getresponse().read()
        time.sleep(0.2)
