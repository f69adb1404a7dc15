"""Real Redis and Valkey servers on loopback, alone, under Sentinel and as a Cluster."""

import contextlib
import signal
import socket
import subprocess
import time
from functools import partial
from typing import NamedTuple

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from isosketch.registry.connection.embedded import server_program

DURABLE = ("--appendonly", "yes", "--appendfsync", "always", "--save", "")
REPLICATED = (*DURABLE, "--repl-diskless-sync-delay", "0")
CLUSTERED = (
    *REPLICATED,
    *("--cluster-enabled", "yes"),
    # Frequent pings make the nodes agree sooner after each change.
    *("--cluster-ping-interval", 100),
    # A link can drop while nodes meet, and Valkey waits a share of this timeout before it connects again.
    *("--cluster-node-timeout", 5000),
    # Otherwise a primary's second replica can leave it for a primary that has none.
    *("--cluster-migration-barrier", 99),
)


def free_port():
    """A port where nothing listens, and which the kernel gives to nobody else for about a minute.

    A closed connection keeps it in TIME_WAIT. Servers can still bind it, because they set SO_REUSEADDR.
    """
    with socket.create_server(("127.0.0.1", 0)) as listener, socket.create_connection(listener.getsockname()):
        listener.accept()[0].close()
        return listener.getsockname()[1]


def eventually(condition, seconds=90, ignoring=(redis.RedisError,)):
    """Poll until ``condition()`` is true, and return its value."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            if outcome := condition():
                return outcome
        except ignoring as error:
            outcome = error
        assert time.monotonic() < deadline, f"still {outcome!r} after {seconds} s"
        time.sleep(0.02)


class RedisServer:
    def __init__(self, directory, options, program=None, config_file=None, **login):
        directory.mkdir(parents=True, exist_ok=True)
        self.directory = directory
        self.port = free_port()
        self.node = f"127.0.0.1:{self.port}"
        self.url = f"redis://{self.node}"
        self.client = redis.Redis("127.0.0.1", self.port, protocol=2, retry=Retry(NoBackoff(), 0), **login)
        first = [program or server_program(), *([config_file] if config_file else [])]
        self.command = [*first, "--bind", "127.0.0.1", "--port", self.port, *options]
        self.process = None

    def start(self):
        with (self.directory / "log").open("ab") as log:
            self.process = subprocess.Popen(
                map(str, self.command), cwd=self.directory, stdout=log, stderr=log
            )

        def responds():
            assert self.process.poll() is None, (self.directory / "log").read_text()
            return self.client.ping()

        eventually(responds)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def pause(self):
        self.process.send_signal(signal.SIGSTOP)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def replicas_online(self):
        info = self.client.info("replication")
        return sum(info[f"slave{number}"]["state"] == "online" for number in range(info["connected_slaves"]))


@contextlib.contextmanager
def redis_server(directory, *options, **arguments):
    """A durable server, unless ``options`` say otherwise. ``program`` replaces the shipped Valkey."""
    server = RedisServer(directory, (*DURABLE, *options), **arguments)
    try:
        server.start()
        yield server
    finally:
        server.kill()
        server.client.close()


class Group(NamedTuple):
    """``others`` are the Sentinels, or the Cluster's other primaries."""

    url: str
    primary: RedisServer
    replicas: list[RedisServer]
    others: list[RedisServer]

    @property
    def sentinels(self):
        return self.others if self.url.startswith("redis+sentinel") else []

    def has_promoted(self, replica):
        """Until every Sentinel knows, one of them can undo the promotion if the old primary returns."""
        ports = {sentinel.client.sentinel_master("main")["port"] for sentinel in self.sentinels}
        return ports <= {replica.port} and replica.client.info("replication")["role"] == "master"


# Long enough that a busy machine never starts a failover that the test did not ask for.
NEVER_MS = 600_000


@contextlib.contextmanager
def sentinel_group(directory, password, replicas=1, sentinels=3, down_after_ms=1500):
    """Yields a ``Group`` whose primary is named ``main``. The Sentinels' password has an "s" in front."""
    secured = ("--requirepass", password, "--masterauth", password, *REPLICATED)
    with contextlib.ExitStack() as stack:

        def start(name, *options):
            return stack.enter_context(redis_server(directory / name, *secured, *options, password=password))

        primary = start("primary")
        followers = [start(f"replica{n}", "--replicaof", "127.0.0.1", primary.port) for n in range(replicas)]
        eventually(lambda: primary.replicas_online() == replicas)

        watchers = []
        for number in range(sentinels):
            config = directory / f"sentinel{number}.conf"
            config.write_text(
                f"requirepass s{password}\n"
                f"sentinel monitor main 127.0.0.1 {primary.port} 2\n"
                f"sentinel auth-pass main {password}\n"
                f"sentinel down-after-milliseconds main {down_after_ms}\n"
                f"sentinel failover-timeout main {2 * down_after_ms}\n"
            )
            sentinel = RedisServer(
                directory / config.stem, ["--sentinel"], None, config, password=f"s{password}"
            )
            stack.callback(sentinel.kill)
            sentinel.start()
            # By default Sentinels take seconds to discover each other and to notice a change of role.
            sentinel.client.execute_command("SENTINEL", "DEBUG", "PUBLISH-PERIOD", 200, "INFO-PERIOD", 200)
            # After a stall of two seconds, a Sentinel would enter TILT mode and do nothing for thirty.
            sentinel.client.execute_command("SENTINEL", "DEBUG", "TILT-TRIGGER", NEVER_MS)
            watchers.append(sentinel)

        def knows_the_group(sentinel):
            state = sentinel.client.sentinel_master("main")
            return state["num-slaves"] == replicas and state["num-other-sentinels"] == sentinels - 1

        eventually(lambda: all(map(knows_the_group, watchers)))
        nodes = ",".join(sentinel.node for sentinel in watchers)
        url = f"redis+sentinel://:{password}@{nodes}/main?sentinel_password=s{password}"
        yield Group(url, primary, followers, watchers)


@contextlib.contextmanager
def cluster(directory, slot, replicas=1, down_after_ms=1500):
    """Yields a ``Group`` whose primary holds ``slot`` alone."""
    with contextlib.ExitStack() as stack:
        nodes, bus_ports = [], []
        for number in range(3 + replicas):
            bus_ports.append(free_port())
            options = (*CLUSTERED, "--cluster-port", bus_ports[-1])
            nodes.append(stack.enter_context(redis_server(directory / f"node{number}", *options)))
        below, primary, above, *followers = nodes
        for epoch, (node, first, last) in enumerate(
            [(below, 0, slot - 1), (primary, slot, slot), (above, slot + 1, 16383)], start=1
        ):
            node.client.execute_command("CLUSTER", "ADDSLOTSRANGE", first, last)
            node.client.execute_command("CLUSTER", "SET-CONFIG-EPOCH", epoch)
        for number, node in enumerate(nodes):
            for other, bus_port in zip(nodes[:number], bus_ports, strict=False):
                node.client.execute_command("CLUSTER", "MEET", "127.0.0.1", other.port, bus_port)

        def linked_to_all(node):
            known = node.client.execute_command("CLUSTER", "NODES")
            return known.count(b" connected") == len(nodes) and b"handshake" not in known

        eventually(lambda: all(map(linked_to_all, nodes)))
        for node in nodes:
            node.client.config_set("cluster-node-timeout", down_after_ms)
        for node in followers:
            eventually(partial(node.client.execute_command, "CLUSTER", "REPLICATE", node_id(primary)))

        def settled(node):
            healthy = b"cluster_state:ok" in node.client.execute_command("CLUSTER", "INFO")
            return healthy and node.client.execute_command("CLUSTER", "NODES").count(b"slave") == replicas

        eventually(lambda: all(map(settled, nodes)) and primary.replicas_online() == replicas)
        yield Group(f"redis+cluster://{primary.node},{below.node}", primary, followers, [below, above])


def planned_failover(group, *options):
    """Run ``SENTINEL FAILOVER`` or ``CLUSTER FAILOVER``. Return once all nodes follow the new primary."""
    nodes = [group.primary, *group.replicas]

    def primaries():
        return [node for node in nodes if node.client.info("replication")["role"] == "master"]

    def request():
        if group.sentinels:
            # A Sentinel undoes a promotion that it has not been told of within four of its periods.
            for bystander in group.sentinels[1:]:
                bystander.client.execute_command("SENTINEL", "DEBUG", "PUBLISH-PERIOD", 10_000)
            group.sentinels[0].client.execute_command("SENTINEL", "FAILOVER", "main", *options)
        else:
            chosen = next(node for node in nodes if node is not old)
            chosen.client.execute_command("CLUSTER", "FAILOVER", *options)

    def finished():
        nonlocal next_request
        # On a busy machine, Redis may give up a failover that it has accepted. A Cluster does so after 5 s.
        if time.monotonic() >= next_request and primaries() == [old]:
            request()
            next_request = time.monotonic() + 6
        return any(new is not old and new.replicas_online() == len(nodes) - 1 for new in primaries())

    (old,) = primaries()
    next_request = 0
    eventually(finished)


def node_id(server):
    return server.client.execute_command("CLUSTER", "MYID")
