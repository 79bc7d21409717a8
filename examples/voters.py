"""An agent-based model, from its step to a diagram with lifetimes.

    python -m examples.voters results

Each of 500 voters holds one of two opinions. Now and then one thinks again: mostly by asking three
others and siding with their majority, and otherwise by following the press, which favours the first
opinion with the probability p. The state is the share of voters that hold the first opinion.
"""

import argparse
from pathlib import Path

import numpy as np

import lno_lightning as lno

VOTERS, DT, ROUNDS = 500, 0.5, 4
INDEPENDENT = 0.2  # the chance that a voter follows the press
RETHINKS = DT / ROUNDS  # the chance that a voter thinks again in a round


def step(share: float, press: float, rng: np.random.Generator) -> float:
    """Lift the share to a population, let its voters act, and restrict it to the share again."""
    opinions = np.arange(VOTERS) < share * VOTERS - rng.uniform()
    for _ in range(ROUNDS):
        (active,) = np.nonzero(rng.uniform(size=VOTERS) < RETHINKS)
        majority = opinions[rng.integers(VOTERS, size=(3, len(active)))].sum(0) >= 2
        alone, swayed = rng.uniform(size=(2, len(active))) < [[INDEPENDENT], [press]]
        opinions[active] = np.where(alone, swayed, majority)
    return float(opinions.mean())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("--budget", type=int, default=50_000, help="calls of the step")
    options = parser.parse_args(arguments)
    model = lno.from_simulator(
        step, DT, state_range=(0, 1), parameter_range=(0.1, 0.9), budget=options.budget
    )
    diagram = lno.bifurcation_diagram(model)
    lno.save(options.folder, model, diagram, lno.escape_times(model, diagram=diagram))
    model.save(Path(options.folder) / "model.ckpt")
    print(diagram, f"The lifetimes are drawn in {options.folder}/report.html.", sep="\n")


if __name__ == "__main__":
    main()
