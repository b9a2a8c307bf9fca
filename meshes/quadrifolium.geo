// A dielectric quadrifolium, r = 0.5 |cos 2t|, in the box [-1, 1]^2, with a PML out to
// [-2, 2]^2.

// The cell size is 0.05 within radius 0.5, and grows to 0.15.
Field[1] = MathEval;
Field[1].F = "Min(0.15, 0.05 + 0.4 * Max(0, Sqrt(x^2 + y^2) - 0.5))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;

// The box and the PML frame.
Point(1) = {-1, -1, 0};
Point(2) = {1, -1, 0};
Point(3) = {1, 1, 0};
Point(4) = {-1, 1, 0};
Point(5) = {-2, -2, 0};
Point(6) = {2, -2, 0};
Point(7) = {2, 2, 0};
Point(8) = {-2, 2, 0};
For i In {0:3}
  Line(1 + i) = {1 + i, 1 + (i + 1) % 4};
  Line(5 + i) = {5 + i, 5 + (i + 1) % 4};
EndFor
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {2, 1};

// Each petal is n cubic arcs that match the curve and its tangent at both ends.
// Neighbouring petals are tangent at the origin, where a curved cell between them would
// have a vanishing Jacobian. So the arcs there are turned inwards by a small angle.
n = 20;
step = Pi / (2 * n);
opening = 1e-3;
Point(10) = {0, 0, 0};
For i In {0:3}
  first = 1000 * (i + 1);
  For k In {0:n}
    t = k * step - Pi / 4;
    angle = t + i * Pi / 2 + opening * ((k == 0) - (k == n));
    r = 0.5 * Cos(2 * t);
    x = r * Cos(angle);
    y = r * Sin(angle);
    dx = step / 3 * (-Sin(2 * t) * Cos(angle) - y);
    dy = step / 3 * (-Sin(2 * t) * Sin(angle) + x);
    p = first + 3 * k;
    knot[k] = 10;
    If (k > 0 && k < n)
      Point(p) = {x, y, 0};
      knot[k] = p;
    EndIf
    If (k < n)
      Point(p + 1) = {x + dx, y + dy, 0};
    EndIf
    If (k > 0)
      Point(p - 1) = {x - dx, y - dy, 0};
      Bezier(first + k) = {knot[k - 1], p - 2, p - 1, knot[k]};
    EndIf
  EndFor
  Curve Loop(3 + i) = {first + 1:first + n};
  Plane Surface(3 + i) = {3 + i};
EndFor
Plane Surface(2) = {1, 3:6};

Physical Surface("dielectric", 1) = {3:6};
Physical Surface("air", 2) = {2};
Physical Surface("pml", 3) = {1};
Physical Curve("outer", 4) = {5:8};

Mesh.ElementOrder = 2;
