"""How magain and each peer is called.

Each ``run_*`` imports its program and returns ``fit(frames, psfs, guesses, fwhm)``, which gives
the x, y, flux, flux error and background that `score.score` takes.
"""

import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty
from photutils.psf import CircularGaussianPRF, ImagePSF
from scipy.optimize import nnls


def run_magain(workers=None):
    from magain import MCSDeconvolver, MultiFrameMCSDeconvolver

    # One tiny fit triggers the lazy imports, which are not timed for the peers either.
    star = CircularGaussianPRF(flux=1e3, x_0=12, y_0=12, fwhm=3)(*np.indices((24, 24)))
    star += np.random.default_rng(0).normal(size=star.shape)
    MCSDeconvolver(CircularGaussianPRF(fwhm=3))(
        CCDData(star, unit="adu", uncertainty=StdDevUncertainty(np.ones(star.shape)))
    )

    def fit(frames, psfs, guesses, fwhm):
        models = psfs and [ImagePSF(psf, oversampling=4) for psf in psfs]
        if len(frames) == 1:
            result = MCSDeconvolver(models and models[0], oversampling=2)(
                frames[0], sources=guesses, workers=workers
            )
        else:
            result = MultiFrameMCSDeconvolver(models, oversampling=2, variable=len(frames) > 10)(
                frames, sources=guesses, workers=workers
            )
        table = result.catalog
        flux, error = table["flux_fit"].value, table["flux_err"].value
        if len(frames) > 10:
            curves = result.light_curves
            curves = curves[np.lexsort((curves["frame"], curves["id"]))]
            flux, error = (
                curves[name].value.reshape(len(table), -1) for name in ("flux", "flux_err")
            )
        return table["x_fit"], table["y_fit"], flux, error, result.background.data

    return fit


def narrow_psf(psf):
    """STARRED's kernel: the effective PSF without its Gaussian r and its 2x2 binning."""
    t = psf[::2, ::2] / 4
    k = np.fft.fftfreq(len(t))
    along = np.exp(-2 * (np.pi * k * 2 / 2.3548) ** 2) * np.cos(np.pi * k)
    rest = np.outer(along, along)
    return np.fft.ifft2(np.fft.fft2(t) * rest / (rest**2 + 1e-6)).real


def linear_fluxes(data, noise, psf, x, y):
    """Starting fluxes on a flat sky. STARRED's answer depends strongly on its start."""
    rows, columns = np.indices(data.shape)
    model = ImagePSF(psf, oversampling=4)
    design = [model.evaluate(columns, rows, 1, *xy) for xy in zip(x, y, strict=True)] + [
        np.ones(data.shape)
    ]
    design = (np.array(design) / noise).reshape(len(design), -1).T
    return nnls(design, (data / noise).ravel(), maxiter=10_000)[0][:-1]


def run_starred(iterations=2000, rate=1e-3, strength=30.0):
    from starred.deconvolution.deconvolution import setup_model
    from starred.deconvolution.loss import Loss
    from starred.deconvolution.parameters import ParametersDeconv
    from starred.optim.optimization import Optimizer
    from starred.utils.noise_utils import propagate_noise

    def fit(frames, psfs, guesses, fwhm):
        size = frames[0].shape[0]
        centre = (size - 1) / 2
        skies = np.array([np.percentile(frame.data, 10) for frame in frames])
        data = np.array([frame.data for frame in frames]) - skies[:, None, None]
        scale = data.max()
        data, noise = data / scale, np.array([frame.uncertainty.array for frame in frames]) / scale
        kernels = [narrow_psf(psf) for psf in psfs]
        half = min(size - 1, max(len(kernel) for kernel in kernels) // 2)
        kernels = [np.pad(kernel, half) for kernel in kernels]
        kernels = np.array(
            [
                k[
                    len(k) // 2 - half : len(k) // 2 + half + 1,
                    len(k) // 2 - half : len(k) // 2 + half + 1,
                ]
                for k in kernels
            ]
        )
        x, y = np.array(guesses["x"]), np.array(guesses["y"])
        start = np.tile(linear_fluxes(data[0], noise[0], psfs[0], x, y), len(frames))
        model, values, upper, lower, fixed = setup_model(
            data, noise**2, kernels, x - centre, y - centre, 2, start.copy(), astrometric_bound=fwhm
        )
        # One learning rate serves all parameters, so fluxes must be of the size of the others.
        model.scale = 10 * start.max()
        values["kwargs_analytic"]["a"] = start / model.scale
        sky = frames[0].wcs.pixel_to_world(centre, centre)
        shifts = np.array([frame.wcs.world_to_pixel(sky) for frame in frames]) - centre
        values["kwargs_analytic"].update(dx=shifts[:, 0], dy=shifts[:, 1])
        flat = {**fixed, "kwargs_background": {"h": values["kwargs_background"]["h"]}}
        parameters = ParametersDeconv(values, flat, kwargs_up=upper, kwargs_down=lower)
        loss = Loss(
            data,
            model,
            parameters,
            noise**2,
            regularization_strength_scales=0,
            regularization_strength_hf=0,
        )
        Optimizer(loss, parameters, method="l-bfgs-b").minimize(maxiter=300)
        values = parameters.best_fit_values(as_kwargs=True)
        weights = propagate_noise(
            model,
            noise,
            values,
            wavelet_type_list=["starlet"],
            method="SLIT",
            likelihood_type="chi2",
            upsampling_factor=2,
        )[0]
        parameters = ParametersDeconv(values, fixed, kwargs_up=upper, kwargs_down=lower)
        loss = Loss(
            data,
            model,
            parameters,
            noise**2,
            W=weights,
            regularization_strength_scales=strength,
            regularization_strength_hf=strength,
        )
        Optimizer(loss, parameters, method="adabelief").minimize(
            max_iterations=iterations,
            init_learning_rate=rate,
            schedule_learning_rate=True,
            restart_from_init=False,
            stop_at_loss_increase=False,
            progress_bar=False,
        )
        values = parameters.best_fit_values(as_kwargs=True)
        points = {name: np.array(value) for name, value in values["kwargs_analytic"].items()}
        background = np.array(model.getDeconvolved(values, 0)[1]) * scale + skies[0] / 4
        return (
            points["c_x"] + points["dx"][0] + centre,
            points["c_y"] + points["dy"][0] + centre,
            points["a"].reshape(len(frames), -1).T * scale * float(model.scale),
            None,
            background,
        )

    return fit


def run_photutils():
    from photutils.background import Background2D, MMMBackground
    from photutils.detection import DAOStarFinder
    from photutils.psf import IterativePSFPhotometry, PSFPhotometry, SourceGrouper

    def fit(frames, psfs, guesses, fwhm):
        data, noise = frames[0].data, frames[0].uncertainty.array
        model = ImagePSF(psfs[0], oversampling=4)
        options = {"grouper": SourceGrouper(1.5 * fwhm), "aperture_radius": fwhm, "xy_bounds": fwhm}
        shape = max(5, 2 * int(fwhm) + 1)
        if guesses is None:
            finder = DAOStarFinder(4 * np.median(noise), fwhm)
            photometry = IterativePSFPhotometry(model, shape, finder, mode="all", **options)
        else:
            photometry = PSFPhotometry(model, shape, **options)
        residual = data
        for _ in range(2):  # the second sky comes from the frame with the stars taken out
            sky = Background2D(
                residual, 16, filter_size=1, bkg_estimator=MMMBackground(), exclude_percentile=60
            ).background
            table = photometry(data - sky, error=noise, init_params=guesses)
            residual = data - photometry.make_model_image(
                data.shape, psf_shape=len(psfs[0]) // 8 * 2 + 1
            )
        return (
            table["x_fit"],
            table["y_fit"],
            table["flux_fit"],
            table["flux_err"],
            np.kron(sky, np.ones((2, 2))) / 4,
        )

    return fit


def run_crowdsource():
    from crowdsource.crowdsource_base import fit_im
    from crowdsource.psf import SimplePSF

    def fit(frames, psfs, guesses, fwhm):
        stamp = psfs[0][::4, ::4]
        psf = SimplePSF(np.pad(stamp, max(0, (59 - len(stamp)) // 2)), normalize=-1)
        data = np.array(frames[0].data, "f4")
        weight = (data < frames[0].meta.get("SATURATE", np.inf)) / frames[0].uncertainty.array
        stars, _, sky, _ = fit_im(data, psf, weight=weight.astype("f4"))
        return (
            stars["y"],
            stars["x"],
            stars["flux"],
            stars["dflux"],
            np.kron(sky, np.ones((2, 2))) / 4,
        )

    return fit


PROGRAMS = {
    "magain": run_magain,
    "starred": run_starred,
    "photutils": run_photutils,
    "crowdsource": run_crowdsource,
}
