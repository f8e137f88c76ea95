from torchbayes.models.sources import Shard
from torchbayes.models.svdp import SVDPMixture
