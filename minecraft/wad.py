"""Turns a layout into files for the Doom engine: a UDMF map, and the player and textures that every map uses."""

import struct

import cv2
import numpy as np

from minecraft.levels import FLOOR, GOLD, LAVA, MARK, ROOM_HEIGHT, WALL, Layout

BLOCK = 64  # map units
BLOCK_HEIGHT = 53  # Doom stretches heights by 1.2, so this looks like a cube
RADIUS = 0.3  # of the player, in blocks
INSTANT_DEATH = 115  # the engine's number for that kind of sector

# Minecraft's build and gait: 4.3 blocks in 20 tics. The extra friction stops the player from skating as in Doom.
PLAYER = f"""
actor Walker : DoomPlayer
{{
    Radius {RADIUS * BLOCK:.0f}
    Height {1.8 * BLOCK_HEIGHT:.0f}
    Player.ViewHeight {1.62 * BLOCK_HEIGHT:.0f}
    Player.ForwardMove 4
    States
    {{
    Spawn:
        PLAY A 1 A_ScaleVelocity(0.6)
        Loop
    See:
        Stop
    }}
}}
"""
SECTORS: dict[str, dict[str, int | str]] = {
    FLOOR: {"texturefloor": "FLAT5_2"},
    MARK: {"texturefloor": "MARK"},
    LAVA: {"texturefloor": "LAVA1", "special": INSTANT_DEATH},
    GOLD: {"texturefloor": "GOLD", "heightfloor": BLOCK_HEIGHT},
}


def pack(lumps: dict[str, bytes]) -> bytes:
    """A WAD: a header, the lumps, and their directory."""
    directory, offset = b"", 12
    for name, data in lumps.items():
        directory += struct.pack("<ii8s", offset, len(data), name.encode())
        offset += len(data)
    return struct.pack("<4sii", b"PWAD", len(lumps), offset) + b"".join(lumps.values()) + directory


def resources_wad() -> bytes:
    """The player, and the two textures that Freedoom lacks."""
    gold = np.full((BLOCK, BLOCK, 3), (255, 225, 50), np.uint8)
    cv2.rectangle(gold, (0, 0), (BLOCK - 1, BLOCK - 1), (215, 165, 30), 5)
    for offset in 0, 14:
        cv2.line(gold, (12, 30 + offset), (30 + offset, 12), (255, 255, 170), 3)
    images = {"GOLD": gold, "MARK": np.full_like(gold, (60, 60, 255))}
    textures = {name: cv2.imencode(".png", image[..., ::-1])[1].tobytes() for name, image in images.items()}
    player = {"DECORATE": PLAYER.encode(), "MAPINFO": b'gameinfo { playerclasses = "Walker" }'}
    return pack(player | {"TX_START": b"", **textures, "TX_END": b""})


def entry(kind: str, **fields: float | str) -> str:
    """One UDMF definition."""
    return kind + "{" + "".join(f"{key}={value!r};" for key, value in fields.items()).replace("'", '"') + "}"


def map_wad(layout: Layout) -> bytes:
    """A map with one sector for each kind of block; x runs along the columns and y along the rows."""
    blocks, sectors = layout.blocks.tolist(), list(SECTORS)
    room: dict[str, int | str] = {
        "heightceiling": ROOM_HEIGHT * BLOCK_HEIGHT,
        "textureceiling": "FLAT19",
        "lightlevel": 255,
        "id": 1,
    }
    text = ['namespace="zdoom";', *(entry("sector", **room, **sector) for sector in SECTORS.values())]
    text.append(entry("thing", x=(layout.start[1] + 0.5) * BLOCK, y=(layout.start[0] + 0.5) * BLOCK, angle=90, type=1))
    vertices: dict[tuple[int, int], int] = {}
    sides = 0
    for row, column in np.argwhere(layout.blocks != WALL).tolist():
        corners = [(column, row), (column, row + 1), (column + 1, row + 1), (column + 1, row), (column, row)]
        neighbours = blocks[row][column - 1], blocks[row + 1][column], blocks[row][column + 1], blocks[row - 1][column]
        here = blocks[row][column]
        for k, beyond in enumerate(neighbours):  # clockwise, since a line's front is on its right
            if beyond != WALL and sectors.index(beyond) <= sectors.index(here):
                continue  # no edge, or one that the block beyond it draws
            line: dict[str, int] = {"sidefront": sides}
            line["v1"], line["v2"] = (vertices.setdefault(corner, len(vertices)) for corner in corners[k : k + 2])
            if beyond == WALL:
                faces = [entry("sidedef", sector=sectors.index(here), texturemiddle="STONE4")]
            else:
                line["sideback"] = sides + 1
                faces = [entry("sidedef", sector=sectors.index(kind), texturebottom="GOLD") for kind in (here, beyond)]
            text += [
                *faces,
                entry("linedef", **line)[:-1] + ("blocking=true;}" if beyond == WALL else "twosided=true;}"),
            ]
            sides += len(faces)
    text += [entry("vertex", x=float(x * BLOCK), y=float(y * BLOCK)) for x, y in vertices]
    return pack({"MAP01": b"", "TEXTMAP": "\n".join(text).encode(), "ENDMAP": b""})
