"""The paper's Minecraft curriculum: five levels (`levels`) on two back ends (`malmo`, `blockworld`)."""
