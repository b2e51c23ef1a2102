"""What TensorBoard logging and checkpoints add to a run of about 30 seconds.

Two runs of one length differ by more than that on a busy machine, so the shares are measured
within one run: all the process's CPU time, less that of the main thread's own work.
"""

import shutil
import time

import common
import reporting

import torchpf as pf
from torchpf.experiment.output.estimates import Estimates
from torchpf.run import checkpoint, monitor


class Stopwatch:
    """Adds up the CPU time that the calling thread spends in some methods."""

    def __init__(self, owner, *names):
        self.seconds, self.inside = 0.0, False
        for name in names:
            setattr(owner, name, self.timed(getattr(owner, name)))

    def timed(self, method):
        def wrapper(*arguments, **options):
            if self.inside:
                return method(*arguments, **options)
            self.inside, start = True, time.thread_time()
            try:
                return method(*arguments, **options)
            finally:
                self.inside = False
                self.seconds += time.thread_time() - start

        return wrapper


def open_logger(folder):
    from torchpf.experiment.output.events import EventLogger  # the import is part of the cost

    return EventLogger(folder)


def log_figure(logger, *run):
    logger.add_figure("estimate", Estimates(*run).figure("SIR"), 0, close=False)
    logger.save()


def main():
    args = common.arguments(__doc__)
    model = pf.problems.stochastic_volatility()
    record = pf.simulate(model, range(1, 101 if args.quick else 1001), seed=0)
    logging = Stopwatch(monitor.Monitor, "__init__", "observe", "flush")
    saving = Stopwatch(checkpoint.Checkpoint, "write")
    rows = []
    for particles, repeats in [(1000, 1)] if args.quick else [(1000, 42), (300_000, 1)]:
        shutil.rmtree(out := args.out / str(particles), ignore_errors=True)
        logging.seconds = saving.seconds = 0.0
        observations = pf.Observations(record.observations.values.repeat(repeats, 1))
        options = {"truth": record.truth.repeat(repeats, 1), "checkpoint": out / "checkpoint.pt"}
        process, thread = time.process_time(), time.thread_time()
        logger = logging.timed(open_logger)(out)
        result = pf.assimilate(
            model, observations, pf.SIR(particles), seed=0, logger=logger, **options
        )
        logging.timed(log_figure)(logger, model, observations, result, options["truth"])
        process, thread = time.process_time() - process, time.thread_time() - thread
        work = thread - logging.seconds - saving.seconds
        rows.append(
            {
                "particles": particles,
                "observations": len(observations),
                "CPU seconds": work,
                "logging adds": f"{(process - saving.seconds - work) / work:.1%}",
                "checkpoints add": f"{saving.seconds / work:.1%}",
            }
        )
    reporting.table(args, "costs", rows)


if __name__ == "__main__":
    main()
