"""The rules of the dock's model, without a viewer."""

from dataclasses import replace

import numpy as np
import pytest

from napari_suppose.analysis import naming
from napari_suppose.analysis.cells import regions_of_labels
from napari_suppose.analysis.document import WHOLE, Document, NamedRegion
from napari_suppose.analysis.history import Action
from napari_suppose.analysis.plan import Change
from napari_suppose.analysis.session import Scope, Session, Status
from napari_suppose.errors import SupposeError
from napari_suppose.fit.settings import Search, Settings
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.image import Image
from napari_suppose.io.saved.analysis import load_analysis, save_analysis
from napari_suppose.psf.model import PSF
from napari_suppose.psf.optics import Optics

PSF_2D = PSF.gaussian(3.0)
LEFT, RIGHT = Outline.box(2, 2, 16, 14), Outline.box(2, 16, 16, 14)


def image_with(axes="YX", stack=(), **options):
    rows, columns = np.indices((20, 32))
    light = sum(3000 * 0.5 ** (4 * ((rows - 10) ** 2 + (columns - x) ** 2) / 9) for x in (9, 23))
    data = np.random.default_rng(0).poisson(np.broadcast_to(100 + light, (*stack, 20, 32)))
    return Image(data, axes, **options)


def session_on(image, *outlines):
    session, document = Session(), Document(image, PSF_2D)
    for outline in outlines:
        document.add_region(NamedRegion("", outline))
    session.documents = [document]
    session.choose(document)
    session.plane = (0,) * len(image.stack_shape)
    return session, document


def run(session, regions=None):
    action = Action("Run")
    for key, fit in session.plan(regions or session.chosen_regions).items():
        session.document.keep(key, fit.run(), action)


def states(session):
    return [row.status for row in session.rows()]


def test_the_whole_image_is_listed_only_where_it_matters():
    session, document = session_on(image_with())
    assert session.regions == session.chosen_regions == [WHOLE]
    region = document.add_region(NamedRegion("", LEFT))
    assert session.regions == session.chosen_regions == [region]
    session.selected = [WHOLE]
    assert (session.regions, session.chosen_regions) == ([region, WHOLE], [WHOLE])


def test_a_run_takes_the_dyes_and_planes_in_its_scope_but_none_that_is_missing():
    missing = np.zeros((4, 3), bool)
    missing[2, 1] = True
    optics = (Optics(modality="brightfield"), Optics(), Optics())
    session, document = session_on(image_with("TCYX", (4, 3), optics=optics, missing=missing), LEFT)
    assert session.channel == 1
    session.scope = Scope(all_channels=True, axis=0, first=1, stop=3)
    fits = session.plan([1])
    assert [(key.channel, key.plane) for key in fits] == [(1, (1,)), (2, (1,)), (2, (2,))]
    assert len({fit.psf for key, fit in fits.items() if key.channel == 2}) == 1
    assert [naming.where(document, key) for key in fits][-1] == "ch3, t 3"
    session.scope = Scope(axis=0, first=3, stop=2)
    with pytest.raises(SupposeError, match="Put the lower first"):
        session.plan([1])


def test_3d_is_proposed_for_a_calibrated_stack_unless_its_psf_is_flat():
    session, document = session_on(image_with("ZYX", (6,), pixel_size_nm=80, z_step_nm=200), LEFT)
    assert (session.key.plane, document.z_range(session.key)) == ((None,), (0, 6))
    document.given_psfs[0] = PSF_2D
    assert session.key.plane == (0,)
    document.wants_3d = True
    document.set_image(replace(document.image, z_step_nm=None))
    with pytest.raises(SupposeError, match="z step"):
        session.plan([1])


def test_whatever_decides_a_result_outdates_it_and_nothing_else_does():
    session, document = session_on(image_with(), LEFT)
    run(session)
    session.settings = Settings(search=Search(population=3))  # the other method's
    document.rename_region(1, "left")
    assert states(session) == [Status.DONE]

    session.settings = Settings(seed=1)
    document.move_region(1, RIGHT)
    document.given_psfs[0] = PSF.gaussian(3.1)
    document.psf(0, False).get()
    assert session.rows()[0].changes == [Change.REGION, Change.PSF, Change.SETTINGS]
    session.settings, document.given_psfs[0] = Settings(), PSF.gaussian(3.0)
    document.move_region(1, LEFT)
    document.psf(0, False).get()
    assert states(session) == [Status.DONE]
    document.note_new_pixels()
    assert session.rows()[0].changes == [Change.IMAGE]


def test_an_estimated_n_goes_when_its_region_moves_and_a_typed_one_stays():
    session, document = session_on(image_with(), LEFT)
    document.estimates[1, 0] = estimate = document.plan(session.key, Settings()).estimate()
    document.n_sources = {(1, 0, "genetic"): estimate.n_for("genetic"), (1, 0, "hybrid"): 77}
    document.move_region(1, RIGHT)
    assert (document.n_sources, document.estimates) == ({(1, 0, "hybrid"): 77}, {})


def test_undo_takes_back_one_action_and_leaves_newer_regions():
    session, document = session_on(image_with(), LEFT, RIGHT)
    run(session, [1, 2])
    fitted = dict(document.records)
    document.remove([session.key_of(1)])
    assert session.regions == [2]
    newer = document.add_region(NamedRegion("", LEFT))
    assert document.regions[newer].name == "Region 3"
    document.undo()
    assert (session.regions, document.records) == ([1, 2, newer], fitted)
    document.undo()
    assert (session.regions, document.records, document.history.last) == ([1, 2, newer], {}, None)


def test_the_detail_is_shared_among_a_regions_frames():
    session, document = session_on(image_with("TYX", (2,)), LEFT, RIGHT)
    session.scope = Scope(axis=0, stop=2)
    run(session, [1, 2])
    document.set_detail(session.key_of(1), session.result.automatic_detail - 1)
    steps = {(key.region, *key.plane): r.detail_step for key, r in document.shown("hybrid").items()}
    assert steps == {(1, 0): -1, (1, 1): -1, (2, 0): 0, (2, 1): 0}


def test_both_methods_and_a_waiting_region_are_saved_and_come_back(tmp_path):
    session, document = session_on(image_with(), LEFT, RIGHT)
    session.selected = [1]
    run(session)
    session.settings, document.n_sources[1, 0, "genetic"] = Settings(method="genetic"), 20
    run(session)
    assert [result.n_sources for result in document.shown("genetic").values()] == [20]
    assert document.n_unsaved == 2
    save_analysis(document.to_analysis(session.key, session.settings), tmp_path / "a.suppose")

    analysis, (again, restored) = load_analysis(tmp_path / "a.suppose"), session_on(document.image)
    assert [record.shown for record in analysis.records[:2]] == [False, True]
    restored.restore(analysis)
    restored.trust_saved_psfs()
    again.settings = analysis.settings
    assert states(again) == states(session) == [Status.DONE, Status.DONE, Status.NOT_RUN]
    assert restored.n_unsaved == 0
    with pytest.raises(SupposeError, match="do not lie on the planes"):
        Document(image_with("TYX", (2,))).restore(analysis)


@pytest.mark.parametrize(
    ("axes", "shape", "expected"),
    [("TYX", (20, 32), [()]), ("TYX", (3, 20, 32), [(0,), (1,), (2,)]), ("ZYX", (3, 20, 32), [()])],
)
def test_labels_lie_on_every_frame_on_their_own_or_in_the_volume(axes, shape, expected):
    _, document = session_on(image_with(axes, (3,), z_step_nm=200 if "Z" in axes else None))
    labels = np.zeros(shape, int)
    labels[..., 3:9, 4:12] = 5
    regions = regions_of_labels(labels, document).values()
    assert [region.own_plane for region in regions] == expected
    assert {region.outline.shape for region in regions} == {(3, 6, 8) if "Z" in axes else (6, 8)}
