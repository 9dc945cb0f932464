"""A whole training episode on each device that is present. Without a GPU it prints one line."""

import torch

import neuralpi
from neuralpi.training.devices import device_named, in_words, present_devices
from neuralpi.training.episodes import Episodes
from neuralpi.training.fastest import episode_seconds
from neuralpi.training.plants import model_of
from neuralpi.training.problem import Problem


def platoon_of(vehicles):
    """Like vehicles, whose links form a ring."""
    links = [[i, i % vehicles + 1] for i in range(1, vehicles + 1)]
    keys = {"plant.preferred_speed": 5.5, "plant.rho": 1.5, "cost.weight": 0.05}
    keys |= {"plant.vehicles": vehicles, "controller.communication": links}
    return neuralpi.load_study("platoon", keys)


def compare(studies, devices):
    print("| study | runs in | episode | CPU / this |\n|---|---|---|---|")
    for name, study in studies.items():
        problem, seconds = Problem(study, model_of(study, None)), {}
        if study.controller.kind != "linear":
            problem.first_controller.bend(problem.spans)
        for device in devices:
            episodes = Episodes(problem.on(device_named(device)))
            seconds[device] = each = episode_seconds(episodes)
            ratio = seconds["cpu"] / each
            print(f"| {name} | {episodes.path} | {1e3 * each:,.1f} ms | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    if (devices := present_devices()) == ["cpu"]:
        print(f"PyTorch {torch.__version__} finds no GPU, so there is no GPU figure.")
    else:
        gpu = torch.cuda.get_device_name() if "cuda" in devices else in_words(devices[1])
        print(f"{gpu} against {torch.get_num_threads()} threads, PyTorch {torch.__version__}\n")
        studies = {name: neuralpi.load_study(name) for name in ("ne39", "platoon")}
        studies["ne39, batch of 4,096"] = neuralpi.load_study("ne39", {"training.batch": 4096})
        studies |= {f"{size:,} vehicles": platoon_of(size) for size in (200, 2000)}
        compare(studies, devices)
