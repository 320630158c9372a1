"""`bbox` on projected collections, and tiles at any zoom, against brute force with PROJ and GEOS.

The cases are random, from a seed that MEANDER_TEST_SEED changes. MEANDER_TEST_EVERYTHING makes ten times as many.
"""

import io
import math
import os
import random

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
from conftest import Local
from shapely import Geometry
from web import EVERYTHING, Json, Web, point, shared

SEED = os.environ.get("MEANDER_TEST_SEED", "1")
ROUNDS = 10 if EVERYTHING else 1
SIDE, MARGIN = 4096, 64
# Each CRS with the degrees that its features are in. None of them shifts the datum, so PROJ can judge to a millimetre.
AREAS = {
    3832: (100, -60, 290, 65),
    3035: (-35, 25, 45, 84),
    3031: (-180, -90, 180, -55),
    3413: (-180, 55, 180, 90),
    3857: (-180, -84, 180, 84),
    32660: (171, 0, 186, 80),
    5070: (-130, 20, -60, 55),
    54009: (-180, -85, 180, 85),
    4326: (-180, -84, 180, 84),
}
Box = tuple[float, float, float, float]


class Scene:
    """Random points, lines and polygons in one CRS, loaded as a collection whose ids are their positions."""

    def __init__(self, web: Web, code: int, area: Box) -> None:
        self.random, self.name = random.Random(f"{SEED} {code} {area}"), f"in{code}to{area[2]}"
        crs = pyproj.CRS(f"{'ESRI' if code > 50000 else 'EPSG'}:{code}")
        self.is_projected = crs.is_projected
        self.forward = pyproj.Transformer.from_crs(crs.geodetic_crs, crs, always_xy=True).transform
        self.inverse = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform
        self.area = area
        shapes = [shapely.Point(self.place()) for _ in range(1500)] + [self.shape() for _ in range(60)]
        if code in (3031, 3413):
            shapes += [shapely.Point(9e4, 5e4).buffer(1e6, 2), shapely.box(-2e6, -2e6, 2e6, 2e6) - shapes[0].buffer(1)]
            shapes += [shapely.Point(0, 0).buffer(3e6, 3) - shapely.Point(2e5, 0).buffer(2e6, 2)]
            shapes += [shapely.LineString([(-1e6, 10), (1e6, 10)])]
        if code == 3857:
            shapes += [shapely.box(*self.forward(-180, 10), *self.forward(180, 20))]
        self.shapes = np.array(shapes)
        self.tree = shapely.STRtree(self.shapes)
        (web.local.folder / "scene.csv").write_text(
            "id,wkt\n" + "".join(f'{n},"{shapely.to_wkt(own, -1)}"\n' for n, own in enumerate(shapes))
        )
        named = "+proj=moll +datum=WGS84" if code == 54009 else str(code)
        web.local.run("load", self.name, "scene.csv", "--id", "id", "--crs", named, "--partition-bytes", "16KiB")

    def place(self) -> tuple[float, float]:
        west, south, east, north = self.area
        place = self.random.uniform(west, east), self.random.uniform(south, north)
        return self.forward(*place) if self.is_projected else place

    def shape(self) -> Geometry:
        """Its corners are in the area, and from metres to a continent apart."""
        start, share = np.array(self.place()), 10 ** self.random.uniform(-5, 0)
        corners = [start + (np.array(self.place()) - start) * share for _ in range(6)]
        hull = shapely.MultiPoint(corners).convex_hull
        hole = hull.centroid.buffer(hull.centroid.distance(hull.boundary) / 2, 1)
        bite = shapely.Polygon([hull.centroid, *hull.exterior.coords[:2]])
        return self.random.choice([shapely.LineString(corners[:3]), hull, hull - hole, hull - bite])

    def spot(self) -> tuple[float, float]:
        """The degrees of a point, or of anywhere on an edge."""
        shape = self.shapes[self.random.randrange(1450, len(self.shapes))]
        outline = shape.boundary if shape.area else shape
        spot = outline.interpolate(self.random.random(), normalized=True) if outline.length else outline
        lon, lat = self.inverse(spot.x, spot.y) if self.is_projected else (spot.x, spot.y)
        return (lon + 180) % 360 - 180, lat

    def region(self, west: float, south: float, east: float, north: float) -> Geometry:
        """A small box of degrees in the CRS."""
        if not self.is_projected:
            return shapely.union_all([shapely.box(west + turn, south, east + turn, north) for turn in (0, 360)])
        ring = shapely.get_coordinates(shapely.box(west, south, east, north).segmentize((east - west) / 200))
        return shapely.make_valid(shapely.Polygon(np.column_stack(self.forward(*ring.T))))


def wrapped(longitudes: np.ndarray, west: float) -> np.ndarray:
    return (longitudes - west) % 360 + west


@pytest.fixture(scope="module")
def web(local: Local) -> Web:
    return Web(local)


@pytest.fixture(scope="module", params=[*AREAS.items(), (4326, (0, -84, 360, 84))], ids=str)
def scene(web: Web, request: pytest.FixtureRequest) -> Scene:
    return Scene(web, *request.param)


def test_a_box_of_any_size_finds_exactly_its_points(web: Web, scene: Scene) -> None:
    """One side of each box passes a centimetre from a point."""
    xy = shapely.get_coordinates(scene.shapes[:1500]).T
    lon, lat = scene.inverse(*xy) if scene.is_projected else xy
    west, south, east, north = web.get(f"/collections/{scene.name}")["extent"]["spatial"]["bbox"][0]
    assert all((west <= wrapped(lon, -180)) & (wrapped(lon, -180) <= east) & (south <= lat) & (lat <= north))
    for round in range(40 * ROUNDS):
        near, gap = scene.random.randrange(1500), scene.random.choice([-1e-7, 1e-7])
        width, height = (size * 10 ** -scene.random.expovariate(1) for size in (359, 90))
        across, up = scene.random.choice([(0, 0.5), (1, 0.5), (0.5, 0), (0.5, 1)])
        west, south = (lon[near] + gap - width * across + 180) % 360 - 180, lat[near] + gap - height * up
        west, width = (-180, 360) if round % 8 == 0 else (west, width)
        east = west + width - (360 if west + width > 180 and round % 2 else 0)
        bbox = f"{west},{max(south, -90)},{east},{min(south + height, 90)}"
        inside = (wrapped(lon, west) <= west + width) & (south <= lat) & (lat <= south + height)
        found = [id for id in web.ids(scene.name, bbox=bbox, limit=400) if id < 1500]
        assert sorted(found) == list(np.flatnonzero(inside)), bbox


def test_a_box_finds_the_lines_and_polygons_that_meet_it(web: Web, scene: Scene) -> None:
    checked = 0
    boxes = [(10, -90, 12, -89)] if scene.area[1] == -90 else [(10, 89, 12, 90)] if scene.area[3] == 90 else []
    for _ in range(60 * ROUNDS):
        (lon, lat), size = scene.spot(), 10 ** scene.random.uniform(-6, 0.7)
        west, south = lon - size * scene.random.uniform(-0.5, 1.5), lat - size * scene.random.uniform(-0.5, 1.5)
        boxes.append((max(west, -180), max(south, -90), min(west + size, 180), min(south + size, 90)))
    for box in boxes:
        if box[0] < box[2] and box[1] < box[3]:
            region = scene.region(*box)
            slack = math.sqrt(region.area) * 1e-3
            surely, maybe = (set(scene.tree.query(region.buffer(own), "intersects")) for own in (-slack, slack))
            assert surely <= set(web.ids(scene.name, bbox=",".join(map(str, box)))) <= maybe, box
            checked += len(surely)
    assert checked > 20


def test_the_pacific(web: Web) -> None:
    features = [{"id": "east", "geometry": point(170, 0)}, {"id": "west", "geometry": point(-170, 0)}]
    web.load("pacific", features, "--to-crs", "3832")
    for bbox, ids in [("-180,-10,0,10", "west"), ("0,-10,180,10", "east"), ("-180,-10,180,10", "east west")]:
        assert sorted(web.ids("pacific", bbox=bbox)) == ids.split()


def read_tile(web: Web, name: str, zoom: int, column: int, row: int) -> dict[int | str, Geometry]:
    """As GDAL decodes it, in the tile's units from its top left corner."""
    status, body = web.fetch(f"/collections/{name}/tiles/{zoom}/{column}/{row}", properties="")
    assert status == 200, body
    if not body:
        return {}
    _, _, shapes, (*_, ids) = pyogrio.raw.read(io.BytesIO(body), CLIP="NO")
    shapes = shapely.transform(shapely.from_wkb(shapes), lambda xy: xy * [1, -1] + [0, SIDE])
    return dict(zip(ids.tolist(), shapes, strict=True))


def to_tile(lon: Json, lat: Json, zoom: int) -> tuple[Json, Json]:
    """In tiles from the map's top left corner."""
    return (lon / 360 + 0.5) * 2**zoom, (0.5 - np.arcsinh(np.tan(np.radians(lat))) / (2 * np.pi)) * 2**zoom


def from_tile(x: Json, y: Json, zoom: int) -> tuple[Json, Json]:
    return (x / 2**zoom - 0.5) * 360, np.degrees(np.arctan(np.sinh(np.pi * (1 - 2 * y / 2**zoom))))


def test_a_tile_draws_what_is_there_and_nothing_else(web: Web, scene: Scene) -> None:
    """Three units is what rounding and simplifying may move an edge."""
    numbers, checked = np.random.default_rng(scene.random.getrandbits(32)), 0
    for zoom in list(range(25)) * ROUNDS:
        x, y = to_tile(*scene.spot(), zoom)
        column, row = int(x), min(max(int(y), 0), 2**zoom - 1)
        drawn = read_tile(web, scene.name, zoom, column, row)
        assert all(shapely.is_valid(list(drawn.values()))), (zoom, column, row)

        def small_box(u: float, v: float, reach: float, at: tuple[int, int, int] = (zoom, column, row)) -> Geometry:
            corners = np.array([[u - reach, u + reach], [v + reach, v - reach]]) / SIDE + [[at[1]], [at[2]]]
            (west, east), (south, north) = from_tile(*corners, at[0])
            return scene.region(max(west, -180), south, min(east, 180), north)

        # At the chosen spot, at random ones, and along what was drawn.
        probes = [((x - column) * SIDE, (y - row) * SIDE), *numbers.uniform(0, SIDE, (12, 2))]
        for shape in scene.random.sample(list(drawn.values()), min(len(drawn), 6)) + list(drawn.values())[-3:]:
            outline = shape.boundary if shape.area else shape
            on = outline.interpolate(scene.random.random(), normalized=True) if outline.length else outline.centroid
            probes.append((on.x, on.y))
        for u, v in (probe for probe in probes if 0 <= min(probe) and max(probe) <= SIDE):
            gaps = dict(zip(drawn, shapely.distance(list(drawn.values()), shapely.Point(u, v)), strict=True))
            there, near = (set(scene.tree.query(small_box(u, v, reach), "intersects")) for reach in (0.3, 3))
            # What is thinner than a unit may be drawn as one dot.
            thin = {id for id in there if id in drawn and 0 < drawn[id].area < 2 * drawn[id].length}
            assert there - thin <= {id for id, gap in gaps.items() if gap <= 3}, (zoom, column, row, u, v)
            if min(u + column * SIDE, (2**zoom - column) * SIDE - u) > 3:
                assert {id for id, gap in gaps.items() if gap < 0.3} <= near, (zoom, column, row, u, v)
            checked += len(there)
    assert checked > 25


def test_a_thinned_tile_has_a_point_near_every_point_and_invents_none(web: Web) -> None:
    chance = np.random.default_rng(1)
    towns = chance.uniform([-150, -60], [150, 60], (30, 2))
    crowds = towns.repeat(10_000, axis=0) + chance.normal(0, 1.5, (300_000, 2))
    places = np.concatenate([crowds, chance.uniform([-179, -80], [179, 80], (300, 2))])
    rows = (f"{at},{lon},{lat}" for at, (lon, lat) in enumerate(places))
    (web.local.folder / "crowds.csv").write_text("\n".join(["_id,lon,lat", *rows]))
    web.local.run("load", "crowds", "crowds.csv")
    drawn, there = read_tile(web, "crowds", 0, 0, 0), shapely.points(np.column_stack(to_tile(*places.T, 0)) * SIDE)
    assert 1000 < len(drawn) < 100_000 and shapely.distance(list(drawn.values()), there[list(drawn)]).max() < 1
    _, gaps = shapely.STRtree(list(drawn.values())).query_nearest(there, return_distance=True)
    assert gaps.max() <= 8 * math.sqrt(2)


def test_the_middle_of_a_long_line_is_drawn(web: Web) -> None:
    web.load("border", [{"id": 1, "geometry": {"type": "LineString", "coordinates": [[-120, 39], [-114.63, 35]]}}])
    for zoom in range(25):
        x, y = to_tile(-117.315, 37, zoom)
        middle = shapely.Point(x % 1 * SIDE, y % 1 * SIDE)
        assert read_tile(web, "border", zoom, int(x), int(y))[1].distance(middle) < 1.5


@pytest.mark.parametrize(
    ("file", "flags"), [("ne_50m_admin_0_countries.geojson.gz", ""), ("ne_10m_world_map.gpkg.gz", "--layer countries")]
)
def test_the_countries_are_valid_in_every_tile(web: Web, file: str, flags: str) -> None:
    web.local.run("load", "countries", str(shared(f"real/{file}")), "--replace", *flags.split())
    areas = []
    for zoom in range(4):
        tiles = [read_tile(web, "countries", zoom, *divmod(number, 2**zoom)) for number in range(4**zoom)]
        shapes = [shape for tile in tiles for shape in tile.values()]
        assert len(shapes) > 230 and set(shapely.is_valid_reason(shapes)) == {"Valid Geometry"}
        areas.append(shapely.area(shapely.intersection(shapes, shapely.box(0, 0, SIDE, SIDE))).sum() / 4**zoom)
    assert max(areas) / min(areas) < 1.005
