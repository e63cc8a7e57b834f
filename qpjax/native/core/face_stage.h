typedef struct {
    int a;
} FaceStage;
static void read_face_stage(Reader *r, const Problem *p, FaceStage *s)
{
    (void)r;
    (void)p;
    (void)s;
}
static void solve_by_dictionary(FaceStage *s, Attempt *a, const void *t)
{
    (void)a;
    (void)t;
    (void)s;
}
