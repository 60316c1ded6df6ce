"""Find a method by its command's name. Only that method's code is loaded."""

from denoise_cli.engine.methods.interface import Method


def load_method(name: str) -> Method:
    match name:
        case "ct-mixture":
            from denoise_cli.engine.methods.ct_mixture import METHOD
        case "laplace-map":
            from denoise_cli.engine.methods.laplace_map import METHOD
        case "ir-hybrid":
            from denoise_cli.engine.methods.ir_hybrid import METHOD
        case "nlm3d":
            from denoise_cli.engine.methods.nlm3d import METHOD
        case "mp-pca":
            from denoise_cli.engine.methods.mp_pca import METHOD
        case "pixon-diffusion":
            from denoise_cli.engine.methods.pixon_diffusion import METHOD
        case _:
            raise ValueError(f"there is no method {name!r}")
    return METHOD
