import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import xlim
from tests.io.layouts import write_fits
from tests.support import CYLINDRICAL, assert_close, box, sky, trio


def test_a_channel_map_shows_its_channel_with_east_to_the_left():
    cube = sky().transpose("ra", "frequency", "dec")
    _, ax = plt.subplots()
    assert cube.chunk().lim.plot(at={"frequency": "29850 MHz"}, ax=ax) is ax
    assert_close(ax.collections[0].get_array(), sky()[5].values)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.xaxis_inverted()) == (
        "RA (\N{DEGREE SIGN})",
        "Dec (\N{DEGREE SIGN})",
        True,
    )
    assert ax.figure.axes[1].get_ylabel() == "intensity (\N{MICRO SIGN}K)"
    assert_close(sky()[5].lim.plot().collections[0].get_array(), sky()[5].values)


def test_galaxies_are_drawn_where_they_lie_in_a_slice_across_ra_zero():
    cube = sky(centre=(0, 52.5))
    catalog = {
        "ra": [359.9] * 3,
        "dec": cube.dec[[4, 5, 9]].values,
        "z": [115.2712018 / 30.2 - 1] * 3,
    }
    _, inside, beside = cube.lim.plot(at={"dec": cube.dec[4].item()}, catalog=catalog).collections
    for points in inside, beside:
        assert_close(points.get_offsets(), [[30.2, -0.1]], 1e-6)


def test_a_spectrum_has_its_errors_and_units():
    spectrum = sky().lim.power_spectrum()
    ax = spectrum.lim.plot()
    assert_close(ax.lines[0].get_ydata(), spectrum.power.values)
    assert_close(
        [np.ptp(bar[:, 1]) / 2 for bar in ax.collections[0].get_segments()], spectrum.error.values
    )
    assert (ax.get_yscale(), ax.get_xlabel()) == (
        "log",
        "k (Mpc\N{SUPERSCRIPT MINUS}\N{SUPERSCRIPT ONE})",
    )
    assert sky().lim.cross_spectrum(-sky()).lim.plot().get_yscale() == "linear"
    signed = sky().lim.cross_spectrum(sky(seed=1))
    assert signed.lim.plot().get_yscale() == "linear"
    assert (signed.power / signed.k**6).rename("power").lim.plot().get_yscale() == "symlog"


def test_cylinders_correlations_covariances_and_filters():
    tracers, _ = trio()
    spectrum = tracers.a.lim.power_spectrum(bins=CYLINDRICAL)
    assert_close(spectrum.lim.plot().collections[0].get_array(), spectrum.power.values.T)
    assert tracers.a.lim.correlation(tracers.b).lim.plot().get_ylabel() == "r(k)"
    assert len(tracers.lim.covariance().lim.plot().get_legend().get_texts()) == 6
    legend = (
        xlim.design_filter(tracers.lim.covariance(), "a", signal_power=24).lim.plot().get_legend()
    )
    assert [text.get_text() for text in legend.get_texts()] == ["a", "b", "c"]


def test_a_users_text_stays_text():
    text = r"$\oops{$"
    for ax in sky().rename(text).lim.plot(), sky().lim.power_spectrum().lim.plot(label=text):
        ax.figure.savefig(io.BytesIO())
        assert any(text in each.get_text() for each in ax.figure.findobj(plt.Text))


def test_extra_dimensions_and_places_outside_are_named():
    fields = sky().expand_dims(field=2)
    with pytest.raises(ValueError, match=r"at=\{'field': 0\}"):
        fields.lim.plot()
    with pytest.raises(ValueError, match="outside the cube"):
        fields.lim.plot(at={"field": 0, "frequency": 50})


def test_a_channel_can_be_chosen_by_its_redshift():
    ax = sky().lim.plot(at={"redshift": 115.2712018 / sky().frequency[5].item() - 1})
    assert_close(ax.collections[0].get_array(), sky()[5].values)


def test_a_signed_cylindrical_spectrum_is_drawn_about_zero():
    cross = sky((32, 24, 24)).lim.cross_spectrum(sky((32, 24, 24), seed=1), bins=CYLINDRICAL)
    ax = cross.lim.plot()
    ax.figure.savefig(io.BytesIO())
    assert ax.collections[0].norm(0) == pytest.approx(0.5)


def test_a_rotated_image_is_drawn_where_it_lies_on_the_sky():
    cube = xlim.open_cube(write_fits(CROTA2=30.0, CRVAL2=40.0)).lim.assign(line="CO(1-0)")
    world = WCS(fits.getheader("cube.fits")).celestial
    ra, dec = world.pixel_to_world_values([8], [1])
    catalog = {"ra": ra, "dec": dec, "z": [115.2712018e9 / cube.frequency[3].item() - 1]}
    mesh, inside, _ = cube.lim.plot(catalog=catalog).collections
    assert_close(mesh.get_coordinates()[1:3, 8:10].mean(axis=(0, 1)), [ra[0], dec[0]], 1e-6)
    assert_close(inside.get_offsets(), [[ra[0], dec[0]]])
    assert cube.lim.plot(at={"dec": None}).get_ylabel().endswith("through the centre")


def test_a_sky_map_is_round_and_its_legend_clears_the_curves():
    assert sky(centre=(170, 60)).lim.plot().get_aspect() == pytest.approx(2)
    ax = trio()[0].lim.covariance().lim.plot()
    ax.figure.canvas.draw()
    highest = max(ax.transData.transform(line.get_xydata())[:, 1].max() for line in ax.lines)
    assert highest < ax.get_legend().get_window_extent().y0


def test_clipped_bins_are_marked():
    filter = xlim.design_filter(
        trio()[0].lim.covariance(), "a", signal_power=lambda k: 1e3 * (k > 0.9) + 24
    )
    for result in filter, filter.expected_correlation:
        (marks,) = (each for each in result.lim.plot().collections if each.get_label() == "clipped")
        np.testing.assert_array_equal(marks.get_offsets()[:, 0], filter.k[filter.clipped])
    assert filter.clipped.any()


def test_a_slice_says_which_field_it_is_and_when_it_is_empty():
    cube = box((2, 8, 10, 12)).assign_coords(redshift=("z", np.linspace(7, 7.7, 8)))
    ax = cube.where(cube.z != 4).lim.plot(at={"field": 1, "redshift": 7.21})
    assert ax.get_title() == "z (Mpc) = 4, field 1"
    assert [text.get_text() for text in ax.texts] == ["no data in this plane"]
    assert len(ax.figure.axes) == 1
