"""A Ray head on the loopback address. It prints its address, and lives until stdin closes."""

import sys

import ray
from ray._private.node import Node

# Even with the dashboard and usage statistics off, Ray starts the dashboard's process, which asks
# cloud metadata addresses where it is. Jobs do not need it.
Node.start_api_server = lambda *args, **kwargs: None

context = ray.init(
    address="local",
    num_cpus=2,
    num_gpus=0,
    include_dashboard=False,
    object_store_memory=100_000_000,
)
print(context.address_info["gcs_address"], flush=True)
sys.stdin.read()
ray.shutdown()
