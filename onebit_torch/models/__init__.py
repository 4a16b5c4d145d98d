"""scikit-learn estimators that fit a `PackedMatrix`, an array, a memory map or a DataFrame."""

from onebit_torch.models.elastic_net import ElasticNet
from onebit_torch.models.loading import load
from onebit_torch.models.logistic import Logistic
from onebit_torch.models.pca import PCA
from onebit_torch.models.ridge import Ridge

__all__ = ["PCA", "ElasticNet", "Logistic", "Ridge", "load"]
