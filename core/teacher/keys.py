"""What a network's stored outputs depend on, besides its weights and the images."""

from stillroom.core.files import digest
from stillroom.core.fingerprints import narrow_code_digest
from stillroom.core.models.network import Network


def architecture_digest(network: Network) -> str:
    """A hash of the code and the options that build and run the network, but for the number of its classes."""
    info = network.info
    layers = {type(layer) for layer in network.modules()}
    # A hub's new commit matters only through the weights, the configuration and the preprocessing, which all count.
    options = {key: value for key, value in (info.settings.options | info.options).items() if key != "revision"}
    built = [info.settings.model, options, info.settings.taps.model_dump(), info.factory_code]
    return digest([narrow_code_digest(*layers), built])
