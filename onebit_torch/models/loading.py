"""Reading a saved model."""

import numpy as np

from onebit_torch.models.elastic_net import ElasticNet
from onebit_torch.models.logistic import Logistic
from onebit_torch.models.pca import PCA
from onebit_torch.models.ridge import Ridge
from onebit_torch.models.saving import KIND, restored
from onebit_torch.storage import PathLike, load_tensors

_CLASSES = {kind.__name__: kind for kind in (ElasticNet, Logistic, PCA, Ridge)}


def load(path: PathLike) -> ElasticNet | Logistic | PCA | Ridge:
    """Returns the model that `model.save` or `onebit fit` wrote. Damage raises ValueError.

    Splits that were given as `cv` are not stored: the model has their number in their place.
    """
    tensors, details = load_tensors(path, KIND)
    try:
        parameters = {name: restored(value) for name, value in details["parameters"].items()}
        model: ElasticNet | Logistic | PCA | Ridge = _CLASSES[details["class"]](**parameters)
        fitted = details["numbers"] | {name: tensor.numpy() for name, tensor in tensors.items()}
        for name, stored in details["texts"].items():
            fitted[name] = np.array(stored["values"], object if stored["is_object"] else str)
    except (TypeError, KeyError, AttributeError) as error:
        raise ValueError(
            f"{path} does not hold a model that this release knows ({error})."
        ) from None
    for name, value in fitted.items():
        if name.endswith("_") and not name.startswith("_"):
            setattr(model, name, value)
    return model
