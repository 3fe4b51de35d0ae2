"""The text of compose.yaml, in the part of the specification that docker-compose 1.29 also takes.

It is a template, since a YAML writer would drop the comments and leave `1e3` unquoted, which
Compose v2 reads as a number. Agents' names hold no character that needs escaping.
"""

from collections.abc import Collection, Iterable

from dfrelay_coordinator.observe.roster import Addressing
from dfrelay_deploy.bundle.addresses import DEFAULT_PORT
from dfrelay_deploy.compose.image import USER_ID, Image

FORMAT_KEY, FORMAT = "x-dfrelay-format", 1
MONITOR = "dfrelay-monitor"
VOLUMES = "/volumes"
"""Where the `dfrelay` service finds each other service's volume, under that service's name."""
FORWARDING_VARIABLE = "DFRELAY_FORWARDING"
"""Tells the `dfrelay` service which agents its compose.yaml lets forward."""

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
{forwarding_agent}
services:
  # On `up`, hands each service its own file and exits. Under `run`, is the dfrelay command.
  # It starts as root only to switch between this folder's owner and the agents' user.
  dfrelay:
    <<: *common
    build:
      context: {image.context}
      dockerfile: {image.dockerfile}
      args: [BASE_IMAGE, "INSTALL={image.install}"{packages}]
    entrypoint: [python3, -P, -m, dfrelay_deploy.compose]
    user: "0:0"
    cap_add: [CHOWN, SETGID, SETUID]
    working_dir: /stack{environment}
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

_FORWARDING_AGENT = f"""
# Docker gives capabilities to root alone. So this starts as root, and setpriv runs the agent as its
# usual user with NET_ADMIN and nothing else. Docker's init needs KILL to pass signals on to it.
x-forwarding-agent: &forwarding-agent
  <<: *agent
  user: "0:0"
  cap_add: [NET_ADMIN, KILL, SETGID, SETUID]
  devices: ["/dev/net/tun:/dev/net/tun"]
  sysctls: [net.ipv6.conf.default.disable_ipv6=0]
  entrypoint:
    - sh
    - -ec
    - |
      # This is the container's own copy. It has the host's mode, which is 600 if no udev runs.
      [ "$$(stat -c %a /dev/net/tun)" = 666 ] || chmod 666 /dev/net/tun
      # Docker turns IPv6 off on eth0. Below an MTU of 1280, Linux forgets that setting.
      if grep -qs 1 /proc/sys/net/ipv6/conf/eth0/disable_ipv6; then
        mtu=$$(cat /sys/class/net/eth0/mtu)
        ip link set eth0 mtu 1279
        ip link set eth0 mtu "$$mtu"
      fi
      exec setpriv --reuid={USER_ID} --regid={USER_ID} --clear-groups \\
        --inh-caps=+net_admin --ambient-caps=+net_admin dfrelay "$$@"
    - sh
"""

_AGENT = """\
  "{name}":
    <<: *{kind}
    command: [agent, /data/agents/{name}.yaml, --health-file, /tmp/health]
    volumes: ["agent-{name}:/data"]
    networks: {{default: {{aliases: [{host}]}}}}
"""


def render(agents: Iterable[str], image: Image, forwarding: Collection[str] = ()) -> str:
    names = list(agents)
    image = image.for_forwarding() if forwarding else image
    environment = f'\n    environment: ["{FORWARDING_VARIABLE}={" ".join(forwarding)}"]'
    return _FILE.format(
        format_key=FORMAT_KEY,
        format=FORMAT,
        image=image,
        packages=f', "PACKAGES={image.packages}"' if image.packages else "",
        forwarding_agent=_FORWARDING_AGENT if forwarding else "",
        environment=environment if forwarding else "",
        monitor=MONITOR,
        volumes=VOLUMES,
        mounts="".join(f"      - agent-{name}:{VOLUMES}/{name}\n" for name in names),
        agents="\n".join(_agent(name, forwards=name in forwarding) for name in names),
        declarations="".join(f"  agent-{name}: {{}}\n" for name in names),
    )


def _agent(name: str, *, forwards: bool) -> str:
    kind = "forwarding-agent" if forwards else "agent"
    return _AGENT.format(name=name, kind=kind, host=_HOST.format(name=name))
