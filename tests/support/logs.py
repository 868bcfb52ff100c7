"""One made-up story of requests, as each kind of server, CDN and shipper would log it."""

import json
from datetime import UTC, datetime
from typing import NamedTuple

START = 1431532800
PATTERN = "^/videos/([^/]+)/"


class Hit(NamedTuple):
    second: int
    path: str
    ip: str = "192.0.2.1"
    status: int = 200
    method: str = "GET"
    sent: int = 900
    cache: str = "MISS"
    agent: str = "Tv/1 (a; b|c, d)"

    def at(self, spelling="%Y-%m-%dT%H:%M:%SZ"):
        return datetime.fromtimestamp(self.unix, UTC).strftime(spelling)

    @property
    def unix(self):
        return START + self.second

    @property
    def local(self):
        return self.at("%d/%b/%Y:%T %z")

    @property
    def request(self):
        return f"{self.method} {self.path} HTTP/1.1"

    @property
    def url(self):
        return f"https://cdn.example{self.path}"

    @property
    def peer(self):
        return f"{self.ip}:{50_000 + self.second}"


STORY = [
    Hit(0, "/videos/a/index.m3u8", sent=100),
    Hit(1, "/videos/a/hd/1.ts", cache="HIT"),
    Hit(2, "/videos/a/hd/1.ts", ip="2001:db8::2", cache="HIT"),
    Hit(3, "/videos/gone/1.ts", status=404),
    Hit(4, "/videos/a/hd/2.ts"),
    Hit(5, "/videos/b/hd/1.ts", sent=700),
    Hit(6, "/videos/a/hd/2.ts", ip="2001:db8::2", cache="HIT"),
]
VIEWINGS = [(START, "a"), (START + 2, "a"), (START + 5, "b")]


def combined(h, before="", after="", end=""):
    return (
        f"{before}{h.ip} - - [{h.local}] {after}"
        f'"{h.request}" {h.status} {h.sent} "-" "{h.agent}"{end}'
    )


def record(h):
    fields = {"time": h.at(), "remote_addr": h.ip, "request": h.request, "status": h.status}
    return json.dumps(fields | {"body_bytes_sent": str(h.sent)})


def log(line, story=STORY):
    return "".join(line(hit) + "\n" for hit in story)


VARIATIONS = {
    "plain": combined,
    "request id first": lambda h: combined(h, before=f"id{h.second} 0.{h.second} "),
    "virtual host": lambda h: combined(h, before="cdn.example:443 "),
    "status after the time": lambda h: combined(h, after=f"{h.cache}  "),
    "quoted host after the time": lambda h: combined(h, after='"cdn.example" '),
    "field before the time": lambda h: combined(h).replace(" [", f" 0.{h.second} [", 1),
    "upstream last": lambda h: combined(h, end=f' "10.0.0.{h.second}:80" rt=0.{h.second}'),
    "status for the user": lambda h: combined(h).replace("- - ", f"- {h.cache} "),
    "port": lambda h: combined(h._replace(ip=h.peer)),
    "behind a balancer": lambda h: combined(h._replace(ip="10.0.0.1"), end=f' "{h.ip}"'),
    "tabs": lambda h: f'{h.ip}\t[{h.local}]\t"  {h.request} "\t{h.status}\t{h.sent}',
    "status first": lambda h: f'{h.ip} [{h.at()}] {h.status} "{h.request}" {h.sent}',
    "bare time": lambda h: f'{h.at()} {h.ip} "{h.request}" "{h.status}" "{h.sent}"',
}

# Each states a later time than the line's own.
WRAPPERS = {
    "rsyslog": lambda text: f"May  9 01:02:03 edge1 nginx[7]: {text}",
    "rfc 3164": lambda text: f"<190>2020-01-02T03:04:05Z edge1 nginx: {text}",
    "rfc 5424": lambda text: f'<14>1 2020-01-02T03:04:05Z edge1 app 7 - [a@1 b="\\]"] {text}',
    "containerd": lambda text: f"2020-01-02T03:04:05.123456789+01:00 stdout F {text}",
    "compose": lambda text: f"edge1  | {text}",
    "timestamps": lambda text: f"2020-01-02T03:04:05.1Z {text}",
    "docker": lambda text: json.dumps({"log": text + "\n", "time": "2020-01-02T03:04:05Z"}),
    "logstash": lambda text: json.dumps(
        {"@timestamp": "2020-01-02T03:04:05Z", "path": "/a.log", "host": "edge1", "message": text}
    ),
    "shipped syslog": lambda text: json.dumps({"message": f"May 19 01:02:03 edge1 nginx: {text}"}),
}


def _json(**fields):
    return json.dumps(fields)


OTHERS = {
    "nested JSON": lambda h: _json(
        time=h.at(), upstream={"status": 500}, request={"bytes": h.second, "uri": h.url},
        detail={"viewer": {"clientIp": h.ip, "city": str(h.second)}, "httpStatusCode": h.status,
                "responseBytes": h.sent, "cacheStatus": h.cache},
    ),
    "logfmt": lambda h: (
        f'ts={h.at()} ip={h.ip} request=GET path="{h.path}" status={h.status} bytes={h.sent} '
        f'cache={h.cache} agent="{h.agent}"'
    ),
    "unnamed fields": lambda h: (
        f"[{h.local}] {h.ip} 0.0 GET HTTP cdn.example {h.path} HTTP/1.1 {h.status} 80 {h.sent} "
        f'{h.cache} - "-" "{h.agent}"'
    ),
}  # fmt: skip

VENDORS = {
    "Alibaba Cloud CDN": lambda h: (
        f'[{h.local}] {h.ip} - 35 "-" "GET {h.url}" {h.status} 310 {h.sent} {h.cache} "{h.agent}" '
        f'"type/{h.second}"'
    ),
    "Apache Traffic Control": lambda h: (
        f"{h.unix}.000 chi={h.ip} phn=e1.example url={h.url} cqhm=GET pssc={h.status} b={h.sent} "
        f'sssc=000 crc=TCP_{h.cache} uas="{h.agent}"'
    ),
    "Nginx Proxy Manager": lambda h: (
        f'[{h.local}] {h.cache} - {h.status} - GET https cdn.example "{h.path}" [Client {h.ip}] '
        f'[Length {h.sent}] [Gzip -] [Sent-to 10.0.0.1] "{h.agent}" "-"'
    ),
    "Nginx Proxy Manager, standard": lambda h: (
        f'[{h.local}] {h.status} - GET https cdn.example "{h.path}" [Client {h.ip}] '
        f'[Length {h.sent}] [Gzip -] "{h.agent}" "-"'
    ),
    "Tencent Cloud CDN": lambda h: (
        f"{h.at('%Y%m%d%H%M%S')} {h.ip} cdn.example {h.path} {h.sent} 22 2 {h.status} NULL 12 "
        f'"{h.agent}" "(null)" GET HTTPS {h.cache.lower()} 5000{h.second}'
    ),
    "Akamai DataStream 2": lambda h: _json(
        reqTimeSec=f"{h.unix}.000", reqPath=h.path[1:], cliIP=h.ip, statusCode=str(h.status),
        reqMethod=h.method, bytes=str(h.sent), cacheStatus=str(int(h.cache == "HIT")),
        city=f"town {h.second}",
    ),
    "Amazon S3": lambda h: (
        f"f00d bucket [{h.local}] {h.ip} - R{h.second} REST.GET.OBJECT {h.path[1:]} "
        f'"{h.request}" {h.status} - {h.sent} {h.sent} 7 6 "-" "{h.agent}" - more'
    ),
    "AWS load balancer": lambda h: (
        f"h2 {h.at()} app/lb/1 {h.peer} 10.0.0.{h.second}:80 0.0 0.1 0.0 {h.status} {h.status} 34 "
        f'{h.sent} "{h.method} {h.url} HTTP/2.0" "{h.agent}" - -'
    ),
    "AWS load balancer, classic": lambda h: (
        f"{h.at()} lb {h.peer} 10.0.0.1:80 0.0 0.1 0.0 {h.status} {h.status} 0 {h.sent} "
        f'"{h.method} {h.url} HTTP/1.1" "{h.agent}" - -'
    ),
    "Bunny": lambda h: (
        f"{h.cache}|{h.status}|{h.unix}000|{h.sent}|7|{h.ip}|-|{h.url}|DE|{h.agent}|{h.second}|DE"
    ),
    "Caddy": lambda h: _json(
        ts=h.unix + 0.0, msg="handled request", size=h.sent, status=h.status,
        request={"remote_addr": h.peer, "uri": h.path, "headers": {"User-Agent": [h.agent]}},
    ),
    "CloudFront in Athena": lambda h: _json(
        date=h.at("%F"), time=h.at("%T"), location="FRA", bytes=h.sent, request_ip=h.ip,
        uri=h.path, status=h.status, result_type=h.cache.title(),
    ),
    "Elastic Common Schema": lambda h: _json(
        **{"@timestamp": h.at()}, url={"original": h.path}, source={"ip": h.ip},
        http={"response": {"status_code": h.status, "body": {"bytes": h.sent}}},
    ),
    "Envoy": lambda h: (
        f'[{h.at()}] "{h.request}" {h.status} - 0 {h.sent} 4 3 "{h.ip}" "{h.agent}" '
        f'"r{h.second}" "cdn.example" "10.0.0.1:80"'
    ),
    "Envoy, in Istio": lambda h: (
        f'[{h.at()}] "{h.request}" {h.status} - via_upstream - "-" 0 {h.sent} 4 3 "-" "{h.agent}" '
        f'"r{h.second}" "cdn.example" "10.0.0.1:80" in|80|| 10.0.0.2:1 10.0.0.3:80 {h.peer} - -'
    ),
    "Fastly": lambda h: _json(
        timestamp=h.at("%FT%T%z"), client_ip=h.ip, geo_city=f"town {h.second}", url=h.path,
        response_state=h.cache, response_status=h.status, response_body_size=h.sent,
        fastly_server="cache-1",
    ),
    "Fluent Bit": lambda h: _json(
        date=h.unix, remote=h.ip, host="-", method=h.method, path=h.path, code=str(h.status),
        size=str(h.sent),
    ),
    "Google Cloud CDN": lambda h: _json(
        timestamp=h.at(),
        httpRequest={
            "requestUrl": h.url, "status": h.status, "responseSize": str(h.sent), "remoteIp": h.ip,
            "cacheLookup": True, **({"cacheHit": True} if h.cache == "HIT" else {}),
        },
    ),
    "Gcore": lambda h: (
        f'"{h.ip}" "-" "-" "[{h.local}]" "{h.request}" "{h.status}" "{h.sent}" "-" "{h.agent}" '
        f'"{h.sent + 300}" "[ab-up-gc{h.second}]" "https" "cdn.example" "0.2" "-" "90" "-" "[ab]" '
        f'"{h.cache}" "-" "-"'
    ),
    "HAProxy": lambda h: (
        f"{h.peer} [{h.at('%d/%b/%Y:%T')}.000] in vod/one 0/0/1/-1/3 {h.status} {h.sent} - - ---- "
        f'1/1/0/0/0 0/0 {{{h.agent}}} "{h.request}"'
    ),
    "Squid or Traffic Server": lambda h: (
        f"{h.unix}.000 {9**h.second:6} {h.ip} TCP_{h.cache}/{h.status} {h.sent} {h.method} "
        f"{h.url} - HIER_NONE/- video/mp2t"
    ),
    "varnishkafka": lambda h: _json(
        hostname="cp1", dt=h.at(), ip=h.ip, http_status=str(h.status), response_size=h.sent,
        uri_path=h.path, uri_query=f"?t={h.second}", cache_status=f"{h.cache.lower()}-front",
    ),
}  # fmt: skip
