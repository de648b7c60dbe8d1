// An L-shape, with cells of `size` times their distance from the re-entrant corner.
Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {1, 1, 0};
Point(4) = {-1, 1, 0};
Point(5) = {-1, -1, 0};
Point(6) = {0, -1, 0};
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Field[1] = MathEval;
Field[1].F = Sprintf("(Sqrt(x * x + y * y) + 1e-6) * %g", size);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.RandomFactor = 1e-12;
// The Delaunay algorithms leave flat triangles at the corner.
Mesh.Algorithm = 1;
