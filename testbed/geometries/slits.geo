// The unit square with twelve slits, 0.002 wide and 0.9 deep, cut from the top.
Include "square.geo";
For k In {1:12}
  Rectangle(1 + k) = {k / 13 - 0.001, 0.1, 0, 0.002, 1};
EndFor
BooleanDifference(20) = { Surface{1}; Delete; }{ Surface{2:13}; Delete; };
Mesh.MeshSizeExtendFromBoundary = 0;
