/* A DYIDPJ of any convention that passes its arguments on to Python. */
void (*forward_to)(void **);

void dyidpj_(void *a, void *b, void *c, void *d, void *e, void *f, void *g, void *h, void *i,
             void *j) {
    void *arguments[] = {a, b, c, d, e, f, g, h, i, j};
    forward_to(arguments);
}
