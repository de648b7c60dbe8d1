// The unit cube in tetrahedra.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
