#!/bin/bash
# Fit a run of dates on a Slurm cluster, with one process on each node:
#
#     sbatch calibrate/cluster.sbatch chains/*.csv --model rs-bates --out history
#
# Every node must see the same chains. Only the first reads and writes the folder, so to resume
# on other nodes, keep it on a shared disk.
#
# For GPUs, add --gpus-per-node=N. One process then drives all of a node's cards. With
# --ntasks-per-node=N too, each has one card.

#SBATCH --job-name=rsjax
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=02:00:00

set -euo pipefail
first=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
export COORDINATOR="$first:${PORT:-7777}"
export SHARES_NODES=$((SLURM_NTASKS > SLURM_JOB_NUM_NODES))

# In single quotes, so that each task reads its own numbers.
srun --kill-on-bad-exit bash -c '((SHARES_NODES)) && export JAX_LOCAL_DEVICE_IDS=$SLURM_LOCALID
    exec rsjax --coordinator "$COORDINATOR" \
    --processes "$SLURM_NTASKS" --process-id "$SLURM_PROCID" calibrate "$@"' rsjax "$@"
