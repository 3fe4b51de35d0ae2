"""The text of compose.yaml, in the part of the specification that docker-compose 1.29 also takes.

It is a template, since a YAML writer would drop the comments and leave `1e3` unquoted, which
Compose v2 reads as a number. Agents' names hold no character that needs escaping.
"""

from collections.abc import Iterable

from dfrelay_coordinator.observe.roster import Addressing
from dfrelay_deploy.bundle.addresses import DEFAULT_PORT
from dfrelay_deploy.compose.image import Image

FORMAT_KEY, FORMAT = "x-dfrelay-format", 1
MONITOR = "dfrelay-monitor"
VOLUMES = "/volumes"
"""Where the `dfrelay` service finds each other service's volume, under that service's name."""

# A bare name will not do: resolvers read `7` as an IP address, and `localhost` as themselves.
_HOST = "{name}.dfrelay.internal"
ADDRESSING = Addressing(hosts={"*": _HOST}, first_port=DEFAULT_PORT)

_FILE = """\
# Written by dfrelay, and again when the agents change. Put your own in compose.override.yaml.
#
#   docker compose up -d
#   docker compose run --rm dfrelay status . --wait 60
#   docker compose down
{format_key}: {format}

x-common: &common
  image: ${{DFRELAY_IMAGE:-{image.tag}}}
  pull_policy: never
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {{max-size: 1m, max-file: "3"}}

x-lasting: &lasting
  <<: *common
  restart: unless-stopped
  depends_on:
    dfrelay: {{condition: service_completed_successfully}}

x-agent: &agent
  <<: *lasting
  healthcheck:
    # The agent rewrites this file every second while its loop runs and it hears a neighbour.
    test: [CMD-SHELL, "find /tmp/health -newermt '5 seconds ago' | grep -q ."]
    interval: 5s
    timeout: 5s
    retries: 2
    start_period: 60s

services:
  # On `up`, hands each service its own file and exits. Under `run`, is the dfrelay command.
  # It starts as root only to switch between this folder's owner and the agents' user.
  dfrelay:
    <<: *common
    build:
      context: {image.context}
      dockerfile: {image.dockerfile}
      args: [BASE_IMAGE, "INSTALL={image.install}"]
    entrypoint: [python3, -P, -m, dfrelay_deploy.compose]
    user: "0:0"
    cap_add: [CHOWN, SETGID, SETUID]
    working_dir: /stack
    volumes:
      - .:/stack
      - {monitor}:{volumes}/{monitor}
{mounts}
{agents}
  # docker compose --profile monitor up -d
  {monitor}:
    <<: *lasting
    profiles: [monitor]
    command: [monitor, /data, --host, 0.0.0.0, --port, "8750"]
    volumes: ["{monitor}:/data:ro"]
    networks: [default, outside]
    ports: ["127.0.0.1:${{DFRELAY_MONITOR_PORT:-8750}}:8750"]
    healthcheck:
      test:
        - CMD
        - python3
        - -c
        - import http.client as h; c = h.HTTPConnection('127.0.0.1', 8750); c.request('GET', '/metrics'); exit(c.getresponse().status != 200)
      interval: 15s
      timeout: 10s
      start_period: 60s

networks:
  default: {{internal: true}}
  outside: {{}}

volumes:
  {monitor}: {{}}
{declarations}"""  # noqa: E501

_AGENT = """\
  "{name}":
    <<: *agent
    command: [agent, /data/agents/{name}.yaml, --health-file, /tmp/health]
    volumes: ["agent-{name}:/data"]
    networks: {{default: {{aliases: [{host}]}}}}
"""


def render(agents: Iterable[str], image: Image) -> str:
    names = list(agents)
    return _FILE.format(
        format_key=FORMAT_KEY,
        format=FORMAT,
        image=image,
        monitor=MONITOR,
        volumes=VOLUMES,
        mounts="".join(f"      - agent-{name}:{VOLUMES}/{name}\n" for name in names),
        agents="\n".join(_AGENT.format(name=name, host=_HOST.format(name=name)) for name in names),
        declarations="".join(f"  agent-{name}: {{}}\n" for name in names),
    )
