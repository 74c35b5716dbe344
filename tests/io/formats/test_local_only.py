"""No map makes us fetch an address, or open a file that it only names."""

import socket
from pathlib import Path

import h5py
import pytest
import rasterio

import gumfield as gf
from map_files import MAP, STRICT, assert_same, raster

pytestmark = STRICT


@pytest.fixture
def address(monkeypatch):
    """Of the test's own listener on loopback, which nothing may have called by the end."""
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"http://127.0.0.1:{server.getsockname()[1]}/other.tif"
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def vrt(address):
    return (
        '<VRTDataset rasterXSize="30" rasterYSize="24">'
        '<Metadata><MDI key="INTERNAL_MASK_FLAGS_1">2</MDI></Metadata>'
        '<VRTRasterBand dataType="Byte" band="1"><SimpleSource>'
        f"<SourceFilename>/vsicurl/{address}</SourceFilename>"
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )


def test_addresses_and_vrts_are_refused(address):
    for name in (address, f"/vsicurl/{address}"):
        with pytest.raises(ValueError, match="only local files"):
            gf.read_map(name)
    Path("a.tif").write_text(vrt(address))
    with pytest.raises(ValueError, match="it is a VRT"):
        gf.read_map("a.tif")


@pytest.mark.parametrize("driver", ["GTiff", "PNG", "AAIGrid"])
def test_a_sidecar_cannot_be_a_vrt(address, driver):
    raster("a.map", MAP.data, driver)
    Path("a.map.ovr").write_text(vrt(address))
    assert_same(gf.read_map("a.map").codes, MAP.data)
    Path("a.map.msk").write_text(vrt(address))
    with pytest.raises(ValueError, match="not a TIFF"):
        gf.read_map("a.map")


@pytest.mark.parametrize("holder", ["a.tif", "a.tif.msk", "a.tif.aux.xml"])
def test_metadata_cannot_name_an_overview(address, holder):
    raster("a.tif", MAP.data)
    if holder.endswith("xml"):
        item = f'<MDI key="OVERVIEW_FILE">/vsicurl/{address}</MDI>'
        metadata = f'<Metadata domain="OVERVIEWS">{item}</Metadata>'
        Path(holder).write_text(f"<PAMDataset>{metadata}</PAMDataset>")
    else:
        with rasterio.open(holder, "w", "GTiff", 30, 24, 1, dtype="uint8") as file:
            file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=f"/vsicurl/{address}")
    with pytest.raises(ValueError, match="names another file"):
        gf.read_map("a.tif")


@pytest.mark.parametrize("way", ["link", "external", "virtual"])
def test_netcdf_cannot_keep_its_data_in_another_file(way):
    with h5py.File("other.h5", "w") as other, h5py.File("a.nc", "w") as file:
        other["cover"], group = MAP.data, file.create_group("inner")
        if way == "link":
            group["cover"] = h5py.ExternalLink("other.h5", "cover")
        elif way == "external":
            group.create_dataset("cover", data=MAP.data, external="other.raw")
        else:
            layout = h5py.VirtualLayout(MAP.shape, "u1")
            layout[...] = h5py.VirtualSource(other["cover"])
            group.create_virtual_dataset("cover", layout)
    with pytest.raises(ValueError, match="keeps data in another file"):
        gf.read_map("a.nc")
