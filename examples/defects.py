"""Finds flaws in images by a pretrained network's patches, and draws the heat map.

As in PaDiM (Defard and others, 2021), each position of the image gets a Gaussian over the features
that good images have there. The images are jittered shots of scikit-learn's photo of a pagoda
(danielbuechele, CC BY 2.0), and a flaw is a square that was copied from elsewhere in the shot.
It needs ``pip install transformers``, and downloads ResNet-50.
"""

import math

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image
from sklearn.metrics import roc_auc_score
from torch.nn import functional
from transformers import ResNetModel

import torchbayes as tb

SIDE, FLAW, GRID, CHANNELS, SHOWN = 128, 14, 16, 128, 4

torch.manual_seed(0)
photo = torch.tensor(load_sample_image("china.jpg")).permute(2, 0, 1)[None, :, :, :427] / 255
photo = functional.interpolate(photo, 170, mode="area")
network = ResNetModel.from_pretrained("microsoft/resnet-50").eval()
channels = torch.randperm(512)[:CHANNELS]


def shots(count):
    """The scene from a camera that shakes a little, under a light that varies."""
    moves = 0.8 * torch.eye(2, 3) + 0.02 * torch.randn(count, 2, 3)
    grid = functional.affine_grid(moves, (count, 3, SIDE, SIDE), align_corners=False)
    images = functional.grid_sample(photo.expand(count, -1, -1, -1), grid, align_corners=False)
    return (images * torch.empty(count, 1, 1, 1).uniform_(0.8, 1.1)).clamp(0, 1)


def spoiled(images):
    """The images with a flaw each, and the patches (images, positions) that it touches."""
    images, masks = images.clone(), torch.zeros_like(images[:, :1])
    for image, mask in zip(images, masks, strict=True):
        top, left, *source = torch.randint(SIDE - FLAW, (4,)).tolist()
        square = image[:, source[0] : source[0] + FLAW, source[1] : source[1] + FLAW].clone()
        image[:, top : top + FLAW, left : left + FLAW] = square
        mask[:, top : top + FLAW, left : left + FLAW] = 1
    return images, functional.adaptive_avg_pool2d(masks, GRID).flatten(1) > 0.3


@torch.no_grad()
def patches(images):
    """Features (positions, images, channels), so that each position is a data set."""
    maps = network((images - 0.45) / 0.225, output_hidden_states=True).hidden_states[2]
    return maps[:, channels].flatten(2).permute(2, 0, 1)


model = tb.Gaussian(shrinkage="auto")
for _ in range(5):
    model.partial_fit(patches(shots(40)))

false_alarms = (model.novelty(patches(shots(40))) > -math.log(0.01)).double().mean()
images, is_flawed = spoiled(shots(40))
novelty = model.novelty(patches(images)).T
print(f"{false_alarms:.1%} of the good patches have a p-value below 1%.")
print(
    f"The AUROC for flawed patches is {roc_auc_score(is_flawed.flatten(), novelty.flatten()):.3f}."
)

figure = Figure(figsize=(9, 4.3), dpi=90, layout="constrained")
above, below = figure.subplots(2, SHOWN, subplot_kw={"xticks": [], "yticks": []})
for image, values, top, bottom in zip(images, novelty / math.log(10), above, below, strict=False):
    top.imshow(image.permute(1, 2, 0))
    heat = bottom.imshow(values.view(GRID, GRID), cmap="inferno", vmin=0, vmax=4)
figure.colorbar(heat, ax=below, label="-log10 of the p-value")
figure.savefig("defects.png")
