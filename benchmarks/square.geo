// A dielectric square of side 0.8 in the box [-1, 1]^2, with a PML out to [-2, 2]^2.

// The cell size is 0.05 in the dielectric, and grows to 0.15.
Field[1] = MathEval;
Field[1].F = "Min(0.15, 0.05 + 0.18 * Max(0, Max(Abs(x), Abs(y)) - 0.4))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;

// The dielectric, the box and the PML frame are three nested squares.
half[] = {0.4, 1, 2};
For s In {0:2}
  Point(4 * s + 1) = {-half[s], -half[s], 0};
  Point(4 * s + 2) = {half[s], -half[s], 0};
  Point(4 * s + 3) = {half[s], half[s], 0};
  Point(4 * s + 4) = {-half[s], half[s], 0};
  For i In {0:3}
    Line(4 * s + 1 + i) = {4 * s + 1 + i, 4 * s + 1 + (i + 1) % 4};
  EndFor
  Curve Loop(s + 1) = {4 * s + 1:4 * s + 4};
EndFor
Plane Surface(1) = {1};
Plane Surface(2) = {2, 1};
Plane Surface(3) = {3, 2};

Physical Surface("dielectric", 1) = {1};
Physical Surface("air", 2) = {2};
Physical Surface("pml", 3) = {3};
Physical Curve("outer", 4) = {9:12};
