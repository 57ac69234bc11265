"""``python -m docs.examples NAME``: run one example at full size, check it, and draw NAME.png."""

import importlib
import sys

from matplotlib.figure import Figure


def run(name, small=False, folder="."):
    """Solve an example, check the result, and draw its two pictures side by side."""
    example = importlib.import_module(f"docs.examples.{name}")
    inputs = example.inputs(example.SMALL if small else example.FULL)
    result = example.solve(*inputs)
    example.check(result, *inputs)
    pictures, figure = example.pictures(result, *inputs), Figure((6, 3), layout="constrained")
    for plot, (title, values) in zip(figure.subplots(1, 2), pictures.items(), strict=True):
        plot.set(title=title, xticks=[], yticks=[])
        if values.ndim == 1:
            plot.plot(values, linewidth=0.4)
        else:
            plot.imshow(values, cmap="gray" if name == "deblurring" else "viridis")
    figure.savefig(f"{folder}/{name}.png", dpi=80)


if __name__ == "__main__":
    for name in sys.argv[1:] or sys.exit(__doc__):
        run(name)
        print(f"{name}: matches its known answer; drew {name}.png")
