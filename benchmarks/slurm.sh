#!/usr/bin/env bash
# benchmarks/slurm.sh [PYTHON]    jobs on a real SLURM of one node, which the script starts and ends
# It needs root, and Debian's slurm-wlm and iproute2. The daemons live in namespaces of their own:
# they see only a loopback, leave any other SLURM alone, and die with the script.
set -euo pipefail
if [ $$ != 1 ]; then
    for tool in munged slurmctld slurmd sbatch ip; do
        command -v $tool >/dev/null || { echo "There is no $tool; see the top of $0." >&2; exit 2; }
    done
    if [ $# = 0 ]; then
        source "$(dirname "$0")/../scripts/_venv"
        install
    fi
    exec unshare --net --uts --pid --fork --kill-child --mount-proc bash "$0" "${1:-$python}"
fi
root="$(cd "$(dirname "$0")/.." && pwd)" work="$(mktemp -d)"
lno=("$1" "$root/train.py" system.runs=200 system.steps=4 task=evaluate)
export PYTHONPATH="$root" OMP_NUM_THREADS=1 SLURM_CONF="$work/slurm.conf"
trap 'exit 130' INT TERM
cd "$work"
chmod 755 .
echo "Logs and runs are in $work"

hostname localhost
ip link set lo up
# getaddrinfo answers nothing while 127.0.0.1 is the only address.
ip address add 127.0.0.2/8 dev lo
mkdir state spool
(umask 077 && head -c 128 /dev/urandom > munge.key)
cat > slurm.conf <<CONF
ClusterName=lno
SlurmctldHost=localhost
SlurmUser=root
AuthInfo=socket=$work/munge.socket,cred_expire=10
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
ProctrackType=proctrack/linuxproc
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=localhost Default=YES
CONF
munged --key-file="$work/munge.key" --socket="$work/munge.socket" --pid-file="$work/munge.pid" \
    --log-file="$work/munge.log" --seed-file="$work/munge.seed"
slurmctld
slurmd

await() {
    for _ in $(seq 600); do "$@" && return; sleep 0.5; done
    return 1
}
idle() { [ "$(sinfo --noheader --format=%T)" = idle ]; }
finished() { grep -q test_mse "$1/results.json" && ! grep -q interrupted "$1/results.json"; }
await idle

small=(operator.branch_width=50 operator.bandwidth=2.5 operator.ensemble=0)
two=(operator=deeponet trainer.max_epochs=5 trainer.devices=2 trainer.strategy=ddp)
submit=(hydra/launcher=slurm hydra.launcher.cpus_per_task=1 hydra.launcher.mem_gb=2)

sweep() {
    "${lno[@]}" "${small[@]}" seed=0,1 "${submit[@]}" hydra.sweep.dir=sweep -m &&
        finished sweep/0 && finished sweep/1
}
plain_run_in_an_allocation() {
    sbatch --wait --ntasks=4 --job-name=study \
        --wrap "$(printf '%q ' "${lno[@]}" "${small[@]}" hydra.run.dir=plain)" && finished plain
}
two_tasks_by_srun() {
    srun --ntasks=2 "${lno[@]}" "${two[@]}" hydra.run.dir=two && finished two
}
two_tasks_by_the_launcher() {
    "${lno[@]}" "${two[@]}" "${submit[@]}" hydra.launcher.tasks_per_node=2 \
        hydra.sweep.dir=launched -m && finished launched/0
}
two_tasks_cancelled() {
    srun --ntasks=2 "${lno[@]}" "${two[@]}" trainer.max_epochs=100000 hydra.run.dir=cancelled &
    await test -f cancelled/resume.ckpt && scancel --signal=TERM "$(squeue --noheader --format=%i)"
    wait $!
    [ $? = 143 ] && [ ! -e cancelled/results.json ]
}
requeue() {
    "${lno[@]}" operator=deeponet trainer.max_epochs=100 "${submit[@]}" hydra.sweep.dir=requeue -m &
    await test -f requeue/0/resume.ckpt && scancel --signal=USR2 "$(squeue --noheader --format=%i)"
    wait $! && finished requeue/0 && grep -q "goes on from" requeue/0/run.log
}

failed=0
for check in ${CHECKS:-sweep plain_run_in_an_allocation two_tasks_by_srun \
    two_tasks_by_the_launcher two_tasks_cancelled requeue}; do
    if $check > "$check.log" 2>&1; then echo "passed: $check"; else
        echo "FAILED: $check; see $work/$check.log"
        failed=1
    fi
done
scontrol shutdown
exit $failed
