"""Schemathesis, seeded: no request gets a 5xx or a reply outside `/openapi.json`.

For a thorough run, set COVERINDEX_HTTP_EXAMPLES to some hundreds for each route.
"""

import os
from collections import Counter

from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

from tests.music import write_sketch
from tests.service.support import eventually
from tests.service.test_http import http_front, send

EXAMPLES = int(os.environ.get("COVERINDEX_HTTP_EXAMPLES", 3))
CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_schema_conformance",
)


def test_replies_keep_to_the_schema(server, local, tmp_path):
    import schemathesis

    recording = write_sketch(tmp_path / "a.npz", 0).read_bytes()
    checks, succeeded = [getattr(schemathesis.checks, name) for name in CHECKS], Counter()

    def make_usable(case):
        """Random bytes and ids would only ever be refused. The other parameters stay."""
        known = "known"
        if "jobs" in case.path:
            known = send(address, "POST /v1/scan?id=known&job=true").json["id"]
        elif case.method == "DELETE":
            send(address, f"PUT /v1/tracks/{(known := 'spare')}", recording)
        case.path_parameters = {"id": known} if "{id}" in case.path else {}
        dropped = "id", "a", "b", "start", "end", "encoding", "audio_track", "name", "words"
        case.query = {key: value for key, value in (case.query or {}).items() if key not in dropped}
        if case.method in ("POST", "PUT"):
            case.body, case.media_type = recording, "application/octet-stream"
            case.query |= {"/v1/compare": {"b": known}, "/v1/tracks": {"id": known}}.get(
                case.path, {}
            )

    def run(operation):
        modes = [operation.as_strategy(generation_mode=x) for x in schemathesis.GenerationMode]

        @seed(0)
        @settings(
            max_examples=EXAMPLES,
            database=None,
            deadline=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        )
        @given(case=st.one_of(modes[: 1 + (EXAMPLES > 3)]), is_raw=st.booleans())
        def check(case, is_raw):
            if not is_raw:
                make_usable(case)
            reply = case.call(timeout=120)
            case.validate_response(reply, checks=checks)
            succeeded[operation.label] += reply.status_code < 300
            eventually(lambda: not server.service.requests.running)

        check()

    with http_front(server) as address:
        assert send(address, "PUT /v1/tracks/known", recording).status == 201
        schema = schemathesis.openapi.from_url(f"http://{address}/openapi.json")
        for operation in schema.get_all_operations():
            run(operation.ok())
    assert len(succeeded) == 16
    assert all(succeeded.values()), succeeded
