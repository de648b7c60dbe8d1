// The unit square. Every geometry here takes its cell size from `size`.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
