"""What computing runs on: devices, hosts, shards on disk, checkpoints, signals and progress."""
